"""A transformed response, against the same model of a column that was transformed by hand."""

import numpy as np
import pandas as pd
import pytest
from invented_draws import invented_fit
from scipy import stats

import spatialbayes as sb
from spatialbayes.formula.response_transforms import TRANSFORMS
from spatialbayes.inference import cross_validation

pytestmark = pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")


def with_values(data, dims, shape):
    a, noise, other = np.random.default_rng(2).normal(size=(3, *shape))
    v = np.exp(1 + 0.5 * a + 0.4 * noise)
    z = np.log(v)
    return data.assign(a=(dims, a), z=(dims, z), v=(dims, v), w=(dims, z + other))


@pytest.fixture(scope="module")
def points():
    table = pd.DataFrame(np.random.default_rng(1).uniform(0, 9, (30, 2)), columns=["x", "y"])
    return with_values(sb.data.points(table, crs=32631), "site", (30,))


def build(kind, left, points):
    if kind == "car":
        wheat = sb.datasets.load("wheat")
        data = with_values(wheat, wheat["yield"].dims, wheat["yield"].shape)
        return sb.models.car_regression(data, f"{left} ~ a")
    if kind == "glmm":
        return sb.models.glmm(points, f"{left} ~ a", "gaussian", None)
    if kind == "cokriging":
        return sb.models.cokriging(points, ["w ~ 1", f"{left} ~ a"])
    return sb.models.kriging(points, f"{left} ~ a")


@pytest.fixture(scope="module", params=["kriging", "glmm", "car"])
def fits(request, points):
    """With the same draws."""
    ours, plain = (build(request.param, left, points) for left in ("log(v)", "z"))
    noise = np.linspace(0.3, 0.5, 400)
    return invented_fit(ours, noise_sd=noise), invented_fit(plain, noise_sd=noise)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.8), (-1.0, 0.7), (9.0, 0.5)])
def test_moments_and_jacobians(name, mean, sd):
    own, z = TRANSFORMS[name], np.linspace(mean - 12 * sd, mean + 12 * sd, 20001)
    weights, y = stats.norm.pdf(z, mean, sd), own.inverse(z)
    first = np.average(y, weights=weights)
    found = own.moments(np.array(mean), np.array(sd**2))
    np.testing.assert_allclose(found, [first, np.average((y - first) ** 2, weights=weights)], 1e-6)
    slope = (own.forward(3.0 + 1e-6) - own.forward(3.0 - 1e-6)) / 2e-6
    np.testing.assert_allclose(own.log_jacobian(3.0), np.log(slope), 1e-6)


def test_predictions_are_transformed_draws(fits):
    ours, plain = fits
    found, normal = ours.predict(draws=20, exceed=3.0), plain.predict(draws=20, exceed=np.log(3))
    for name in ("lower", "upper", "draws"):
        np.testing.assert_allclose(found[name], np.exp(normal[name]), 1e-5)
    np.testing.assert_allclose(found["exceedance"], normal["exceedance"])
    own = plain._specification
    block = own.surface("response", own.data, plain._draws).block(slice(None))
    mean = np.exp(block.mean + block.variance / 2).mean(axis=0)
    square = np.exp(2 * block.mean + 2 * block.variance).mean(axis=0)
    np.testing.assert_allclose(found["mean"].values.ravel(), mean, 1e-5)
    np.testing.assert_allclose(found["sd"].values.ravel(), np.sqrt(square - mean**2), 1e-5)
    np.testing.assert_allclose(*(fit.predict(scale="link")["mean"] for fit in fits), atol=1e-6)
    np.testing.assert_allclose(*(fit.residuals() for fit in fits), atol=1e-6)


def test_expectations_hold_the_noise(fits):
    found, normal = (fit.predict(scale="expected", draws=400)["draws"].values for fit in fits)
    noise = fits[0]._draws["noise_sd"][:, None]
    wanted = np.exp(normal.reshape(400, -1) + noise**2 / 2)
    np.testing.assert_allclose(found.reshape(400, -1), wanted, 1e-5)


@pytest.mark.parametrize("scale", ["observation", "expected"])
def test_totals_add_up_the_original_units(fits, scale):
    total, each = fits[0].totals(scale=scale, draws=400), fits[0].predict(scale=scale)["mean"]
    np.testing.assert_allclose(total["mean"], each.sum())
    assert abs(total["draws"].mean() - each.sum()) < 0.3 * total["sd"].item()


def test_scores_carry_the_jacobian(fits):
    ours, plain = fits
    z = plain._specification.scored[0].y
    found, normal = (fit.log_likelihood()["response"] for fit in fits)
    np.testing.assert_allclose(found, normal - z, atol=1e-5)
    np.testing.assert_allclose(ours.waic().elpd, plain.waic().elpd - z.sum(), 1e-6)
    found, normal = (fit.to_arviz() for fit in fits)
    for group in ("observed_data", "posterior_predictive"):
        np.testing.assert_allclose(
            found[group]["response"], np.exp(normal[group]["response"]), 1e-5
        )
    found, normal = (cross_validation._scores(f._specification, f, np.arange(9)) for f in fits)
    np.testing.assert_allclose(found["elpd"], normal["elpd"] - z[:9], atol=1e-5)
    np.testing.assert_allclose(found["mean"], ours.predict()["mean"].values.ravel()[:9])


def test_simulation_gives_the_original_units(fits):
    found, normal = (sb.simulate(fit.model, seed=1) for fit in fits)
    np.testing.assert_allclose(found["v"], np.exp(normal["z"]), 1e-5)


def test_a_saved_fit_predicts_the_same(fits, tmp_path):
    fit = fits[0]
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        sb.load(tmp_path / "fit.nc").predict()["mean"], fit.predict()["mean"]
    )


def test_compare_takes_a_transform_and_its_column(points):
    fits = {left: invented_fit(build("glmm", left, points)) for left in ("log(v)", "sqrt(v)", "v")}
    assert set(sb.compare(fits).index) == set(fits)


def test_cokriging_transforms_each_response_on_its_own(points):
    ours, plain = (invented_fit(build("cokriging", left, points)) for left in ("log(v)", "z"))
    np.testing.assert_allclose(*(f.predict(target="w")["mean"] for f in (ours, plain)), 1e-5)
    upper = np.exp(plain.predict(target="z")["upper"])
    np.testing.assert_allclose(ours.predict(target="v")["upper"], upper, 1e-5)
    found, normal = (fit.log_likelihood()["response"] for fit in (ours, plain))
    np.testing.assert_allclose(found, normal - np.r_[np.zeros(30), points["z"]], atol=1e-5)
    with pytest.raises(sb.DataError, match="trend is that of log"):
        ours.totals(target="v_trend")


def test_point_estimates(points):
    ours, plain = (build("kriging", left, points) for left in ("log(v)", "z"))
    estimate = sb.mle(plain)
    np.testing.assert_allclose(sb.mle(ours).loglik, estimate.loglik - points["z"].sum(), 1e-6)
    found, normal = (sb.blup(model, params=estimate.params) for model in (ours, plain))
    np.testing.assert_allclose(found["transformed_mean"], normal["mean"])
    np.testing.assert_allclose(found["mean"], np.exp(normal["mean"] + normal["sd"] ** 2 / 2))


def test_what_is_refused(points):
    zero = points.assign(v=points["v"].where(np.arange(30) != 4, 0.0))
    with pytest.raises(sb.DataError, match="'v' is zero or negative in 1 places"):
        build("glmm", "log(v)", zero)
    with pytest.raises(sb.DataError, match="no finite density"):
        invented_fit(build("glmm", "sqrt(v)", zero)).waic()
    with pytest.raises(sb.DataError, match="needs family='gaussian'"):
        sb.models.glmm(points, "log(v) ~ a")
    for left in ("log(v + 1)", "exp(v)", "log(v) + log(a)"):
        with pytest.raises(sb.DataError, match="must be a column"):
            build("glmm", left, points)


def test_a_lazy_grid_with_a_transform_and_an_offset():
    wheat = sb.datasets.load("wheat")
    data = with_values(wheat, wheat["yield"].dims, wheat["yield"].shape)
    fit = invented_fit(sb.models.glmm(data, "log(v) ~ a + offset(w)", "gaussian", None))
    doubled = data.assign(w=data["w"] + np.log(2)).chunk(10)
    found, usual = fit.predict(doubled), fit.predict()
    for name in ("mean", "sd", "upper"):
        np.testing.assert_allclose(found[name], 2 * usual[name])
