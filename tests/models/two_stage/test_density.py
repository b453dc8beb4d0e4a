"""The PyMC model against dense formulas, on a map with two components and an island."""

import numpy as np
import pymc as pm
import pytest
import shapely
import support
from pytensor.compile.mode import Mode
from scipy import linalg, special, stats

import spatialbayes as sb
from spatialbayes.numerics.gmrf import coordinates

PRIORS = {
    "population_coef[Intercept]": sb.Prior("Normal", mu=3, sigma=2),
    "population_coef[height]": sb.Prior("Normal", mu=0, sigma=0.02),
    "population_field_variance": sb.Prior("InverseGamma", alpha=2, beta=0.23),
    "cover_coef[Intercept]": sb.Prior("Normal", mu=0, sigma=3),
    "cover_coef": {"distribution": "Normal", "mu": 0, "sigma": 0.05},
}


def dense_pieces(data):
    """The fraction of each used pixel in each area, by plain geometry."""
    pixels = [shapely.box(x, y, x + 1, y + 1) for y in range(4) for x in range(10)]
    fraction = np.array(
        [
            shapely.area(shapely.intersection(shapely.box(*b), pixels))
            for b in support.BOXES.values()
        ]
    )
    used = fraction.any(axis=0)
    height, forest = (data[name].values.ravel()[used] for name in ("height", "forest"))
    return fraction[:, used], height, forest, support.rook(used.reshape(4, 10))


@pytest.mark.parametrize(("trials", "missing"), [(8, False), (800, True)])
def test_log_density_and_gradient_equal_the_dense_formula(trials, missing, rng, monkeypatch):
    data = support.archipelago()
    data["forest"] = data["forest"] * (trials // 10 or 1) + trials // 10
    if missing:
        data["people"] = data["people"].where(data["area"] != "02")
        data["forest"][1, 1] = np.nan
    fraction, height, forest, pixel_links = dense_pieces(data)
    totals, areas = (
        data["people"].values,
        support.icar_covariance(support.adjacency(support.LINKS, 7)),
    )

    def formula(v):
        beta, alpha, variance = (
            v["population_coef"],
            v["cover_coef"],
            v["population_field_variance"],
        )
        rate = fraction * np.exp(beta[0] + beta[1] * height + v["population_field"][:, None])
        people = np.where(np.isnan(totals), 1, totals / rate.sum(axis=1)) @ rate
        logit = alpha[0] + alpha[1] * people + alpha[2] * height * np.log1p(people) / 100
        return (
            stats.norm([3, 0], [2, 0.02]).logpdf(beta).sum()
            + stats.norm(0, [3, 0.05, 0.05]).logpdf(alpha).sum()
            + stats.invgamma(2, scale=0.23).logpdf(variance)
            + stats.halfnorm(scale=2.5).logpdf(v["cover_field_sd"])
            + support.singular_normal(v["population_field"], variance * areas)
            + support.singular_normal(
                v["cover_field"], v["cover_field_sd"] ** 2 * support.icar_covariance(pixel_links)
            )
            + np.nansum(stats.poisson(rate.sum(axis=1)).logpmf(totals))
            + np.nansum(stats.binom(trials, special.expit(logit + v["cover_field"])).logpmf(forest))
        )

    cover = "forest ~ people + I(height / 100):log1p(people)"
    chosen, choose = [], coordinates.choose
    monkeypatch.setattr(coordinates, "choose", lambda *a: chosen.append(choose(*a)) or chosen[-1])
    model = sb.models.two_stage(data, "people ~ height", cover, trials, priors=PRIORS)
    assert chosen[-1].strong == (trials > 8)
    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_posterior_agrees_with_the_textbook_form():
    data = support.archipelago(people=(31, 9, 24, 42, 13, 8, 3))
    fraction, height, forest, pixel_links = dense_pieces(data)
    totals = data["people"].values

    def root(links):
        values, vectors = linalg.eigh(support.icar_covariance(links))
        return vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])

    area_root, pixel_root = root(support.adjacency(support.LINKS, 7)), root(pixel_links)
    with pm.Model():
        beta = pm.Deterministic("population_coef", [3, 0] + pm.Normal("b", shape=2) * [2, 0.02])
        alpha = pm.Deterministic("cover_coef", pm.Normal("a", shape=3) * [3, 0.05, 0.05])
        area_sd = pm.Deterministic(
            "population_field_sd", pm.InverseGamma("variance", 2, 0.23) ** 0.5
        )
        pixel_sd = pm.HalfNormal("cover_field_sd", 2.5)
        delta = area_sd * (area_root @ pm.Normal("delta", shape=area_root.shape[1]))
        phi = pm.Deterministic(
            "cover_field", pixel_sd * (pixel_root @ pm.Normal("phi", shape=pixel_root.shape[1]))
        )
        rate = fraction * pm.math.exp(beta[0] + beta[1] * height + delta[:, None])
        pm.Poisson("people", rate.sum(axis=1), observed=totals)
        people = (totals / rate.sum(axis=1)) @ rate
        pm.Binomial(
            "forest",
            8,
            logit_p=alpha[0] + alpha[1] * height + alpha[2] * people + phi,
            observed=forest,
        )
        textbook = pm.sample(
            6000, tune=1500, chains=2, cores=1, random_seed=1, target_accept=0.95, progressbar=False
        )
    model = sb.models.two_stage(
        data, "people ~ height", "forest ~ height + people", 8, priors=PRIORS
    )
    ours = support.quick_fit(model, draws=3000, target_accept=0.9).idata
    for name in (
        "population_coef",
        "population_field_sd",
        "cover_coef",
        "cover_field_sd",
        "cover_field",
    ):
        mine, theirs = (
            tree["posterior"][name].values.reshape(12000, -1) for tree in (ours, textbook)
        )
        for level in (0.1, 0.5, 0.9):
            gap = np.quantile(mine, level, axis=0) - np.quantile(theirs, level, axis=0)
            assert np.all(np.abs(gap) < 0.15 * theirs.std(axis=0)), name


def test_a_root_of_the_population_has_a_gradient_where_nobody_lives(rng):
    data = support.archipelago(people=(310, 95, 240, 420, 130, 88, 0))
    model = sb.models.two_stage(data, "people ~ height", "forest ~ sqrt(people)", 8, False)
    point, mode = model.initial_point(), Mode("py", "merge")
    density, gradient = model.compile_logp(mode=mode), model.compile_dlogp(mode=mode)
    names = [variable.name for variable in model.value_vars]
    step = {name: 1e-6 * rng.normal(size=point[name].shape) for name in names}
    ahead, behind = (density({n: point[n] + sign * step[n] for n in names}) for sign in (1, -1))
    along = gradient(point) @ np.concatenate([step[name].ravel() for name in names])
    np.testing.assert_allclose(along, (ahead - behind) / 2, rtol=1e-4)
