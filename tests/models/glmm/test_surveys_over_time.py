"""A simulated survey whose sites change each year, and whose fish move east."""

import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from invented_draws import invented_fit

import spatialbayes as sb
from spatialbayes.latent.terms.lattice_field import Layout
from spatialbayes.models.glmm import between_sites

YEARS = [2001, 2002, 2003, 2005]


def log_mean(x, y, year):
    return 2 - ((x - 0.3 - 0.12 * (year - 2001)) ** 2 + (y - 0.5) ** 2) / 0.12


@pytest.fixture(scope="module")
def fit():
    rng, year = np.random.default_rng(0), np.repeat(YEARS, 50)
    x, y = rng.uniform(size=(2, 200))
    table = pd.DataFrame(
        {"x": x, "y": y, "year": year, "n": rng.poisson(np.exp(log_mean(x, y, year)))}
    )
    model = sb.models.glmm(sb.data.points(table), "n ~ 1", time="year", spacing=0.15)
    return support.quick_fit(model, draws=200, tune=150, chains=2)


@pytest.fixture(scope="module")
def sea():
    return sb.data.grid({"cell": support.layer(np.full((10, 10), 0.01), 0.1)})


def test_the_index_and_its_centre_follow_the_truth(fit, sea):
    truth = np.exp(log_mean(sea["x"], sea["y"], xr.DataArray(YEARS, {"year": YEARS}))) * 0.01
    index = fit.totals(new=sea, weights="cell", scale="expected")
    assert (abs(index["mean"] - truth.sum(["x", "y"])) < 3 * index["sd"]).all()
    centre = fit.centre_of_gravity(sea)
    east, exact = centre.sel(axis="x"), (truth * sea["x"]).sum(["x", "y"]) / truth.sum(["x", "y"])
    assert (abs(east["mean"] - exact) < 3 * east["sd"]).all() and (east["sd"] < 0.06).all()
    assert [len(sb.plot.index(own).axes) for own in (index, centre)] == [1, 2]


def test_any_years_are_predicted_without_rows(fit, sea):
    every = fit.predict(sea.assign_coords(year=[2003, 2004, 2005, 2006, 2009]), scale="link")
    assert list(fit.predict(sea)["year"]) == YEARS
    for year in (2004, 2005, 2009):
        alone = fit.predict(sea.assign(year=year), scale="link")
        np.testing.assert_allclose(alone["mean"], every["mean"].sel(year=year))
    sd = every["sd"].mean(["x", "y"]).values
    assert sd[1] > min(sd[0], sd[2]) and sd[2] < sd[3] < sd[4]
    with pytest.raises(sb.DataError, match="whole steps"):
        fit.predict(sea.assign(year=2004.5))


def test_a_lasting_slope_has_one_mean_for_all_years(fit, sea):
    data = fit.data.assign(depth=fit.data["x"] * fit.data["y"])
    sloped = invented_fit(sb.models.glmm(data, "n ~ field(depth)", time="year", spacing=0.3), 10)
    found = sloped.totals(new=sea, how="mean", target="slope[depth]")["mean"]
    expected = sloped.predict(sea, target="slope[depth]")["mean"].mean().item()
    assert found.dims == ("region",) and found.item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")
def test_the_future_is_left_out(fit):
    found = fit.cross_validate(future=1, progress=False)
    assert list(found.by_fold.index) == ["2005"] and found.n_data_points == 50
    assert found.elpd < fit.loo().elpd_i[-50:].sum()


def test_a_coarse_lattice_is_named(fit):
    assert fit.check()["lattice"].message.startswith("The lattice has a spacing of 0.15")
    short = {
        name: values * 0.1 if name == "lengthscale" else values
        for name, values in fit._draws.items()
    }
    check = fit._specification.checks(short)[0]
    assert check.status == "warn" and "spacing=0.075" in check.advice


def test_a_shared_lattice_is_fine_for_the_shortest_range_and_wide_for_the_longest(fit):
    rows = fit._specification.scored[0].rows
    short, long, both = (Layout.suiting(rows, own, 2, None) for own in ([0.2], [0.6], [0.6, 0.2]))
    assert both == Layout(short.spacing, long.margin) and short.spacing < long.spacing


def test_a_field_that_is_low_just_where_the_sites_are_is_named(fit):
    assert fit.check()["between sites"].status == "pass"
    effect, draws = fit._specification.effects[1], dict(fit._draws)
    visited = effect.loadings(np.arange(200)).sum(axis=0).reshape(effect.shape)
    draws[effect.name] = draws[effect.name] - 3 * visited
    check = fit._specification.checks(draws)[-1]
    assert check.status == "warn" and "too high" in check.advice


def test_a_field_from_the_prior_promises_as_much_between_sites_as_at_them(fit):
    own, rng = fit._specification, np.random.default_rng(0)
    values = {"field_sd": 1.0, "time_field_sd": 1.5, "lengthscale": 0.1, "time_correlation": 0.5}
    draws = {e.name: np.array([e.draw(values, rng) for _ in range(400)]) for e in own.effects}
    predictor = own.predictors[0]
    logs = between_sites.log_ratios(predictor, predictor.field, draws | {"coef": np.ones((400, 1))})
    assert abs(logs.mean()) < 3 * logs.std() / 20 and logs.std() > 0.05
