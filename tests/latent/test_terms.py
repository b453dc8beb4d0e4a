"""Several fields in one model, and loadings other than 1."""

import numpy as np
import pytest
import support
from scipy import special, stats

import spatialbayes as sb
from spatialbayes.inference import cross_validation
from spatialbayes.latent.terms.graph_field import GraphField
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.glmm import Glmm
from spatialbayes.parameters.priors import to_scipy


class VaryingSlope(Glmm):
    """An ICAR intercept and a Leroux slope."""

    def spatial_terms(self, priors, *options):
        rows = self.seen.rows
        slope = GraphField(rows, "leroux", None, priors, 0.2, name="slope").scaled_by(rows, "a")
        return [*super().spatial_terms(priors, *options), slope]


def model_of(data):
    options = {"exposure": None, "trials": None, "groups": [], "time": None}
    return SpatialModel(
        VaryingSlope(data, None, formula="n ~ a", family="poisson", field="icar", **options)
    )


def simulated(side, rng):
    a, ramp = rng.normal(size=(side, side)), np.linspace(-0.6, 0.6, side)
    a[0, 0] = 0.0
    n = rng.poisson(np.exp(3 + ramp[:, None] + (0.2 + ramp) * a))
    return sb.data.grid({"a": support.layer(a), "n": support.layer(n)}), ramp


def test_the_density_is_the_dense_one(rng):
    data = simulated(3, rng)[0]
    model, links = model_of(data), support.rook(np.ones((3, 3), bool))
    own, (a, n) = model._specification, (data[name].values.ravel() for name in "an")
    prior = {name: to_scipy(prior).logpdf for name, prior in own.priors.items()}
    centring = np.eye(9) - 1 / 9

    def formula(v):
        rho, (level, slope) = v["slope_dependence"], v["coef"]
        leroux = np.linalg.inv(rho * (np.diag(links.sum(axis=1)) - links) + (1 - rho) * np.eye(9))
        return (
            prior["coef_at_mean"](level + slope * a.mean())
            + prior["coef[a]"](slope)
            + sum(prior[name](v[name]) for name in ("field_sd", "slope_sd", "slope_dependence"))
            + support.singular_normal(
                v["field"], v["field_sd"] ** 2 * support.icar_covariance(links)
            )
            + support.singular_normal(v["slope"], v["slope_sd"] ** 2 * centring @ leroux @ centring)
            + stats.poisson.logpmf(n, np.exp(level + v["field"] + (slope + v["slope"]) * a)).sum()
        )

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_a_varying_slope_is_recovered_predicted_and_left_out(rng):
    data, ramp = simulated(10, rng)
    fit = support.quick_fit(model_of(data))
    assert fit.check().ok
    draws, a = fit._draws, data["a"].values.ravel()
    assert np.corrcoef(draws["slope"].mean(axis=0), np.tile(ramp, 10))[0, 1] > 0.8
    link = draws["coef"] @ [np.ones(100), a] + draws["field"] + draws["slope"] * a
    np.testing.assert_allclose(fit.predict(scale="link")["mean"].values.ravel(), link.mean(axis=0))

    units = [0, int(np.argmax(np.abs(a))), 55]
    folds = [cross_validation.Fold(str(u), np.array([u]), np.array([u])) for u in units]
    elpd = fit._pointwise.elpd
    for unit, (_, refit) in zip(units, cross_validation.refitted(fit, folds, False), strict=True):
        v = refit._draws
        rate = np.exp(
            v["coef"] @ [1, a[unit]] + v["field"][:, unit] + v["slope"][:, unit] * a[unit]
        )
        exact = special.logsumexp(
            stats.poisson.logpmf(data["n"].values.flat[unit], rate), b=1 / 4000
        )
        assert elpd[unit] == pytest.approx(exact, abs=0.2)
