"""ArviZ's own functions on `fit.to_arviz()`, against ours."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import spatialbayes as sb
from spatialbayes.models.base import rebuilt

pytestmark = pytest.mark.filterwarnings(
    "ignore::spatialbayes.errors.FitWarning", "ignore:Estimated"
)
SAVED = Path(__file__).parents[1] / "fixtures" / "v1"
POINTWISE = ("log_likelihood", "posterior_predictive", "observed_data")


def load(name):
    """With its draws repeated up to 200, since LOO needs more than some saved fits hold."""
    fit = sb.load(SAVED / f"{name}.nc")
    sizes = fit.idata["posterior"].sizes
    again = np.arange(200 // sizes["chain"]) % sizes["draw"]
    for group in ("posterior", "sample_stats"):
        longer = fit.idata[group].to_dataset().isel(draw=again)
        fit.idata[group] = xr.DataTree(longer.assign_coords(draw=np.arange(len(again))))
    return fit


@pytest.mark.parametrize("name", ["kriging_space_time", "cokriging", "glmm", "car_regression"])
def test_loo_agrees(name):
    fit = load(name)
    before, tree, ours = fit.idata.copy(deep=True), fit.to_arviz(), fit.loo()
    assert set(tree.children) == {"posterior", "sample_stats", *POINTWISE}
    assert all(list(tree[group].data_vars) == ["response"] for group in POINTWISE)
    theirs = az.loo(tree, reff=1)
    for part in ("elpd_i", "pareto_k"):
        matched = getattr(theirs, part).sel(observation=ours.elpd_i["observation"].values)
        np.testing.assert_allclose(matched, getattr(ours, part), atol=1e-6)
    assert az.loo(tree).elpd == pytest.approx(ours.elpd, abs=0.05 * ours.se)
    tree["posterior"]["coef" if "coef" in tree["posterior"] else "lengthscale"].values[:] = 0
    xr.testing.assert_identical(fit.idata, before)


def test_loo_pit_agrees():
    fit = load("kriging_anisotropy")
    theirs, ours = az.loo_pit(fit.to_arviz())["response"], fit.loo_pit()
    np.testing.assert_allclose(theirs.sel(observation=ours["observation"]), ours, atol=0.02)


def test_compare_pairs_rows_given_in_another_order():
    fit = load("kriging_anisotropy")
    own, rng = fit._specification, np.random.default_rng(0)
    data = own.data.isel(site=rng.permutation(own.data.sizes["site"]))
    arguments = own.arguments | {"covariance": "matern52"}
    other = sb.Fit(fit.idata, rebuilt(type(own), data, {}, arguments, own.axes), fit._record)
    fits = {"one": fit, "other": other}
    ours = sb.compare(fits)
    theirs = az.compare({name: f.to_arviz() for name, f in fits.items()}, round_to="none")
    assert list(theirs.index) == list(ours.index)
    columns = ["elpd_diff", "dse", "weight"]
    np.testing.assert_allclose(theirs[columns].astype(float), ours[columns], atol=0.03)


@pytest.mark.parametrize(
    ("name", "plot"),
    [("cokriging", "plot_ppc_dist"), ("cokriging", "plot_loo_pit"), ("glmm", "plot_ppc_rootogram")],
)
def test_predictive_plots(name, plot):
    drawn = getattr(az, plot)(load(name).to_arviz(), backend="matplotlib")
    plt.close(drawn.viz["figure"].item())


def test_each_response_can_be_selected():
    fit = load("cokriging")
    tree = fit.to_arviz()
    for column in np.unique(tree["observed_data"]["column"]):
        own = tree.sel(observation=tree["observed_data"]["column"] == column)
        values = fit.data[column].dropna("site")
        np.testing.assert_array_equal(np.sort(own["observed_data"]["response"]), np.sort(values))


def test_a_gibbs_process_has_only_its_draws():
    tree = sb.load(SAVED / "point_process.nc").to_arviz()
    assert set(tree.children) == {"posterior", "sample_stats"}


def test_thinning():
    fit = load("glmm")
    whole, thinned = fit.to_arviz(), fit.to_arviz(thin=3)
    expected = whole["log_likelihood"]["response"].sel(draw=thinned["posterior"]["draw"])
    xr.testing.assert_allclose(thinned["log_likelihood"]["response"], expected, atol=1e-3)
    with pytest.raises(sb.DataError, match="thin"):
        fit.to_arviz(thin=0)
