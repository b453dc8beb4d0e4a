"""Each observation's density given the rest, against brute force. Nothing here is sampled."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import support
from invented_draws import invented_fit
from scipy import special, stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes.criticism import loo
from spatialbayes.models.glmm.model import Glmm
from spatialbayes.models.kriging.model import Kriging
from spatialbayes.numerics import quadrature
from spatialbayes.numerics.gmrf import fields

OPTIONS = {"exposure": None, "trials": None, "groups": [], "time": None}


def log_densities(specification, draws):
    found = np.full((len(draws["coef"]), len(specification.labels)), np.nan)
    for part in specification.conditionals(draws):
        found[:, part.units] = part.log_density
    return found


def test_kriging_matches_gstats_leave_one_out(meuse, reference, rng):
    known, fixed = (
        reference("meuse")["leave_one_out"],
        {"field_sd": 0.15**0.5, "noise_sd": 0.05**0.5, "lengthscale": 200.0},
    )
    options = {"formula": "log_zinc ~ sqrt(dist)", "covariance": "exponential", "anisotropy": False}
    places, x = np.c_[meuse.x, meuse.y], np.c_[np.ones(155), np.sqrt(meuse.dist)]
    weighted = np.linalg.solve(0.15 * np.exp(-cdist(places, places) / 200) + 0.05 * np.eye(155), x)
    covariance = np.linalg.inv(x.T @ weighted)
    # The reference estimates the coefficients again in each fold. Reweighting their posterior does
    # the same, and on a Gauss-Hermite grid it has no Monte Carlo error.
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    grid = np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T @ np.linalg.cholesky(covariance).T
    draws = {name: np.full(400, value) for name, value in fixed.items()}
    draws["coef"] = covariance @ weighted.T @ meuse["log_zinc"].values + grid
    expected = stats.norm.logpdf(known["residual"], scale=np.sqrt(known["variance"]))
    for neighbours in (None, 154):
        found = log_densities(Kriging(meuse, None, **options, neighbours=neighbours), draws)
        elpd = -np.log(np.outer(weights, weights).ravel() @ np.exp(-found) / weights.sum() ** 2)
        np.testing.assert_allclose(elpd, expected, atol=1e-7)


def along_line(log_joint, log_own):
    """log p(y_i | rest) from the whole posterior along a line, on a fine grid."""
    steps = np.linspace(-12, 12, 4801)
    joint, own = (np.array([f(step) for step in steps]) for f in (log_joint, log_own))
    return special.logsumexp(joint) - special.logsumexp(joint - own)


@pytest.mark.parametrize("field", ["icar", "leroux", "car"])
def test_a_constrained_field_with_components_and_repeated_rows(field, rng):
    links = support.adjacency([(k, k + 1) for k in range(19) if k != 11], 21)  # 12, 8 and an island
    area = np.r_[np.arange(21), 3, 3, 15]
    areas = sb.data.areas(pd.DataFrame(index=range(21)), graph=links)
    y = np.r_[rng.poisson(6, 20), 400, 2, 9, 0]
    data = sb.data.join(areas, pd.DataFrame({"id": area, "n": y}), "id", several=True)
    specification = Glmm(data, None, formula="n ~ 1", family="poisson", field=field, **OPTIONS)
    gmrf, values = specification.effects[0].field, {"field_sd": 0.8, "dependence": 0.7}
    sums, precision = gmrf.constraints.toarray(), gmrf.precision(gmrf.weights(values)).toarray()
    x = np.log(np.bincount(area, y) / np.bincount(area) + 0.5) - 1.8
    x -= (sums != 0).T @ (sums @ x / sums.sum(axis=1))
    draws = {
        name: np.array([value]) for name, value in (values | {"coef": [1.8], "field": x}).items()
    }
    found, prior = (
        log_densities(specification, draws)[0],
        support.to_scipy(specification.priors["coef_at_mean"]),
    )
    for row in (0, 3, 22, 13, 23, 20):
        own = sums[sums[:, area[row]] != 0].sum(axis=0)
        share = own[area[row]] / (own.sum() or 1)
        direction, lift = np.eye(21)[area[row]] - share * (own != 0), share * (own[0] != 0)

        def rows(step, direction=direction, lift=lift):
            link = 1.8 + step * lift + (x + step * direction)[area]
            return y * link - np.exp(link) - special.gammaln(y + 1)

        def joint(step, direction=direction, lift=lift, rows=rows):
            moved, level = x + step * direction, (1.8 + step * lift - prior.args[0]) / prior.args[1]
            return rows(step).sum() - 0.5 * (moved @ precision @ moved + level**2)

        assert found[row] == pytest.approx(
            along_line(joint, lambda s, r=row, f=rows: f(s)[r]), abs=0.01
        )


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "gaussian"])
def test_a_process_and_a_site_effect_are_integrated_together(family, rng):
    frame = pd.DataFrame(rng.uniform(size=(9, 2)), columns=["x", "y"]).assign(
        n=rng.integers(0, 9, 9)
    )
    options = OPTIONS | {"trials": 8 if family == "binomial" else None, "site_effect": True}
    specification = Glmm(
        sb.data.points(frame), None, formula="n ~ 1", family=family, field="exponential", **options
    )
    values = {
        "coef": [0.3],
        "field_sd": 0.9,
        "site_sd": 0.4,
        "lengthscale": 1.0,
        "overdispersion": 0.5,
        "noise_sd": 0.7,
    }
    values |= {"field": rng.normal(size=9), "site_effect": rng.normal(size=9)}
    found = log_densities(
        specification, {name: np.array([value]) for name, value in values.items()}
    )[0]
    precision = np.linalg.inv(0.81 * np.exp(-cdist(frame[["x", "y"]], frame[["x", "y"]])))
    mean = 0.3 + values["field"] - precision @ values["field"] / np.diag(precision)
    link = np.linspace(-12, 12, 4801)[:, None]
    own = {
        "binomial": stats.binom(8, special.expit(link)).pmf(frame.n),
        "negative_binomial": stats.nbinom(2, 2 / (2 + np.exp(link))).pmf(frame.n),
        "gaussian": stats.norm(link, 0.7).pdf(frame.n),
    }[family]
    prior = stats.norm(mean, np.sqrt(1 / np.diag(precision) + 0.16)).pdf(link)
    np.testing.assert_allclose(found, np.log(np.sum(own * prior, axis=0) * 0.005), atol=1e-3)


def test_quadrature_finds_a_narrow_likelihood_far_from_the_prior():
    def likelihood(shift):
        return stats.poisson.logpmf(50_000, np.exp(shift + 5)), 50_000 - np.exp(shift + 5)

    found = quadrature.integrate(likelihood, np.zeros(1), np.full(1, 4.0), 1.5).log_value
    assert found[0] == pytest.approx(
        stats.norm.logpdf(np.log(50_000) - 5, 0, 2) - np.log(50_000), abs=1e-3
    )


def test_waic_matches_the_loo_package():
    # From loo::waic(outer(1:200, 1:7, function(s, i) -abs(sin(s * i)) * i / 3 - i)), version 2.5.1.
    s, i = np.ogrid[1:201, 1:8]
    specification = support.scored_by(-abs(np.sin(s * i)) * i / 3 - i)
    with pytest.warns(sb.FitWarning, match="1 of 7 observations has a variance above 0.4"):
        found = loo.Pointwise(specification, {"any": np.zeros(200)}).waic()
    assert (found.elpd, found.se, found.p) == pytest.approx(
        (-34.655871740695, 7.15852636091554, 1.4705319071872), rel=1e-12
    )


@pytest.mark.parametrize("kind", ["bym2", "leroux"])
def test_lines_through_a_field_in_time_are_its_dense_forms(kind, rng):
    links = sp.csr_array(support.adjacency(support.LINKS, 7))
    space = fields.ScaledIcar(links, lambda v: v["sd"] ** 2)
    space = space if kind == "bym2" else fields.Proper(links, "sd", "rho", leroux=True)
    field, values = fields.Autoregressive(space, 3, "r"), {"sd": 0.7, "rho": 0.4, "r": 0.6}
    x, sums = field.draw(field.weights(values), rng, 1).T, field.constraints.toarray()
    shares = (sums / sums.sum(axis=1, keepdims=True)).sum(axis=0)
    directions = np.eye(21) - shares[:, None] * (sums.T @ sums != 0)
    along = field.lines({name: np.array([value]) for name, value in values.items()}, x)
    pull, precision = along(np.arange(21), shares)
    bent = directions @ field.precision(field.weights(values)).toarray()
    np.testing.assert_allclose(
        [pull[0], precision[0]], [bent @ x[0], np.sum(bent * directions, axis=1)]
    )


def test_a_row_that_no_effect_reaches_keeps_its_plain_likelihood():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 3)), columns=["x", "y", "z"])
    table = table.assign(wet=np.arange(40) % 2 * 1.0, g=np.arange(40) % 5)
    model = sb.models.glmm(sb.data.points(table), "z ~ wet + (0 + wet | g)", "gaussian", None)
    fit = invented_fit(model, 100, noise_sd=rng.uniform(0.3, 1, 100))
    found, dry = log_densities(fit._specification, fit._draws), table["wet"] == 0
    level, sd = fit._draws["coef"][:, :1], fit._draws["noise_sd"][:, None]
    np.testing.assert_allclose(found[:, dry], stats.norm.logpdf(table["z"][dry], level, sd))
    assert np.isfinite(found).all()
