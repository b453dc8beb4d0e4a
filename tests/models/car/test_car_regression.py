import numpy as np
import pytest
import support
from scipy import optimize, stats

import spatialbayes as sb

LINKS = support.adjacency(support.LINKS, 7)


@pytest.fixture(scope="module")
def wheat():
    return sb.datasets.load("wheat")


@pytest.mark.parametrize("case", ["intercept_only", "linear_trend"])
def test_maximum_likelihood_matches_spatialreg(wheat, reference, case):
    known = reference("wheat")[case]
    estimate = sb.mle(sb.models.car_regression(wheat, known["formula"]))
    assert estimate.loglik == pytest.approx(known["loglik"], abs=1e-6)
    assert estimate.aic == pytest.approx(known["aic"], abs=2e-6)
    np.testing.assert_allclose(
        estimate.params, [*known["beta"].values(), known["phi"], known["sigma2"] ** 0.5], rtol=1e-4
    )


def test_reml_maximises_the_dense_restricted_likelihood(wheat):
    data = wheat.isel(x=slice(8), y=slice(7))
    y, x = data["yield"].values.ravel(), np.c_[np.ones(56), data["row"].values.ravel()]

    def loss(point):
        precision = (np.eye(56) - point[0] * support.rook(np.ones((7, 8)))) / point[1] ** 2
        gram = x.T @ precision @ x
        errors = y - x @ np.linalg.solve(gram, x.T @ precision @ y)
        logs = np.linalg.slogdet(gram)[1] - np.linalg.slogdet(precision)[1]
        return 0.5 * (54 * np.log(2 * np.pi) + logs + errors @ precision @ errors)

    best = optimize.minimize(loss, [0.1, 0.4], bounds=[(-0.26, 0.26), (0.1, 1)], tol=1e-12)
    estimate = sb.mle(sb.models.car_regression(data, "yield ~ row"), "reml")
    assert estimate.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(estimate.params[["dependence", "noise_sd"]], best.x, rtol=1e-3)


def test_density_on_polygons_with_a_missing_response(rng):
    y, x = np.r_[rng.normal(size=3), np.nan, rng.normal(size=3)], rng.normal(size=7)
    seen, bounds = ~np.isnan(y), 1 / np.linalg.eigvalsh(LINKS)[[0, -1]]

    def formula(v):
        covariance = v["noise_sd"] ** 2 * np.linalg.inv(np.eye(7) - v["dependence"] * LINKS)
        sd, (a, b) = np.nanstd(y), v["coef"]
        return (
            stats.norm(np.nanmean(y), 5 * sd).logpdf(a + b * x[seen].mean())
            + stats.norm(0, 2.5 * sd / x[seen].std()).logpdf(b)
            + stats.halfnorm(scale=sd).logpdf(v["noise_sd"])
            - np.log(np.ptp(bounds))
            + stats.multivariate_normal(a + b * x[seen], covariance[np.ix_(seen, seen)]).logpdf(
                y[seen]
            )
        )

    density = support.Density(
        sb.models.car_regression(sb.data.areas(support.frame(v=y, z=x)), "v ~ z")
    )
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_missing_plots_are_predicted_from_their_neighbours(wheat):
    data = wheat.copy(deep=True)
    data["yield"][4:6, 4:7] = np.nan
    fit = support.converged_fit(sb.models.car_regression(data, "yield ~ col"))
    y, hidden = data["yield"].values.ravel(), data["yield"].isnull().values.ravel()
    links, means, variances = support.rook(np.ones((20, 25))), [], []
    for (a, b), phi, sd in zip(
        *(fit._draws[name][::10] for name in ("coef", "dependence", "noise_sd")), strict=True
    ):
        trend, inverse = (
            a + b * data["col"].values.ravel(),
            np.linalg.inv(np.eye(6) - phi * links[np.ix_(hidden, hidden)]),
        )
        means.append(
            trend[hidden] + phi * inverse @ links[np.ix_(hidden, ~hidden)] @ (y - trend)[~hidden]
        )
        variances.append(sd**2 * np.diag(inverse))
    predicted = fit.predict(draws=2000)
    np.testing.assert_allclose(
        predicted["mean"].values.ravel()[hidden], np.mean(means, axis=0), atol=0.015
    )
    np.testing.assert_allclose(
        predicted["sd"].values.ravel()[hidden] ** 2,
        np.mean(variances, axis=0) + np.var(means, axis=0),
        rtol=0.04,
    )
    assert np.corrcoef(predicted["draws"][:, 4, 4], predicted["draws"][:, 4, 5])[0, 1] > 0.15
    table = fit.summary()["mean"]
    trend = fit.predict(target="trend")["mean"]
    np.testing.assert_allclose(trend, table["coef[Intercept]"] + table["coef[col]"] * data["col"])
    assert fit.check()["log determinant"].status == "pass"


def test_models_with_a_latent_field_have_no_mle():
    with pytest.raises(sb.DataError, match="Use sb.fit"):
        sb.mle(sb.models.disaggregation(support.archipelago(), "people ~ 1"))
