"""Varying slopes, correlated responses and fields over time, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
import support
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes.backend import ops
from spatialbayes.latent.reparameterisation import serial
from spatialbayes.numerics import serial_root
from spatialbayes.numerics.gmrf import time_series
from spatialbayes.numerics.gmrf.matern_lattice import MaternLattice
from spatialbayes.parameters.priors import to_scipy

LINKS = support.rook(np.ones((3, 3), bool))
ICAR = support.icar_covariance(LINKS)
SCALED = ICAR / np.exp(np.log(np.diag(ICAR)).mean())


@pytest.fixture
def grid(rng):
    layers = {"a": rng.normal(2, 1, (3, 3)), "g": np.arange(9).reshape(3, 3) % 3}
    layers |= {"n": rng.poisson(8, (3, 3)), "z": rng.normal(size=(3, 3))}
    return sb.data.grid({name: support.layer(values) for name, values in layers.items()})


@pytest.fixture
def points(rng):
    table = pd.DataFrame(rng.uniform(size=(12, 2)), columns=["x", "y"])
    columns = {"n": rng.poisson(8, 12), "z": rng.normal(size=12), "year": np.tile([1, 2, 5], 4)}
    return sb.data.points(table.assign(**columns))


def log_priors(model, v, names):
    priors = model._specification.priors
    return sum(to_scipy(priors[name]).logpdf(v.get(name)).sum() for name in names)


def two_by_two(first, second, correlation):
    return np.outer(*[[first, second]] * 2) * np.array([[1, correlation], [correlation, 1]])


def test_varying_slopes_have_the_dense_density(grid, rng):
    model = sb.models.glmm(grid, "n ~ field(a) + (1 + a | g)", field="icar")
    a, g, n = (grid[name].values.ravel() for name in "agn")

    def formula(v):
        (level, slope), g_of = v["coef"], g.astype(int)
        v = v | {"coef_at_mean": level + slope * a.mean(), "coef[a]": slope}
        names = [
            "coef_at_mean",
            "coef[a]",
            "field_sd",
            "field_sd[a]",
            "group_g_sd",
            "group_g_sd[a]",
        ]
        pair = two_by_two(
            v["group_g_sd"], v["group_g_sd[a]"], 2 * v["group_g_correlation_partial"][0] - 1
        )
        link = level + slope * a + v["field"] + v["field[a]"] * (a - a.mean())
        link += v["group_g"][g_of] + v["group_g[a]"][g_of] * a
        return (
            log_priors(model, v, names)
            + support.singular_normal(v["field"], v["field_sd"] ** 2 * ICAR)
            + support.singular_normal(v["field[a]"], v["field_sd[a]"] ** 2 * ICAR)
            + stats.multivariate_normal(cov=pair).logpdf(np.c_[v["group_g"], v["group_g[a]"]]).sum()
            + stats.poisson.logpmf(n, np.exp(link)).sum()
        )

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.3, density.size))


def joint_rest(model, v, n, z):
    """All of a joint density but the fields' prior."""
    v = v | {"n_coef_at_mean": v["n_coef"], "z_coef_at_mean": v["z_coef"]}
    names = [name for name in model._specification.priors if name != "field_correlation"]
    counts = stats.poisson.logpmf(n, np.exp(v["n_coef"] + v["n_field"])).sum()
    noise = stats.norm.logpdf(z, v["z_coef"] + v["z_field"], v["z_noise_sd"]).sum()
    return log_priors(model, v, names) + counts + noise


def test_correlated_graph_fields_have_the_dense_density(grid, rng):
    model = sb.models.joint(grid, ["n ~ 1", "z ~ 1"], ["poisson", "gaussian"], "icar")

    def formula(v):
        pair = two_by_two(
            v["n_field_sd"], v["z_field_sd"], 2 * v["field_correlation_partial"][0] - 1
        )
        prior = support.singular_normal(np.r_[v["n_field"], v["z_field"]], np.kron(pair, ICAR))
        return prior + joint_rest(model, v, grid["n"].values.ravel(), grid["z"].values.ravel())

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.3, density.size))


def covariance_of(regression, values):
    root = regression.pilot.covariance.roots
    root = type(root)(
        root.fields, regression.complete(values), regression.mixing(regression.complete(values))
    )
    return root, root(np.eye(root.cuts[-1])).T @ root(np.eye(root.cuts[-1]))


@pytest.mark.parametrize("field", ["bym2", "exponential"])
def test_correlated_innovations_have_the_dense_covariance(field, grid, points, rng):
    data = grid if field == "bym2" else points
    model = sb.models.joint(data, ["n ~ 1", "z ~ 1"], ["poisson", "gaussian"], field)
    density, n, z = (
        support.Density(model, deterministics=True),
        *(data[c].values.ravel() for c in "nz"),
    )
    at = rng.normal(0, 0.3, density.size)
    density.assert_equals(
        lambda v: stats.norm.logpdf(v["innovations"]).sum() + joint_rest(model, v, n, z), at, 1e-4
    )
    v = density.values(at)
    if field == "bym2":
        space = v["spatial_share"] * SCALED + (1 - v["spatial_share"]) * np.eye(9)
    else:
        space = np.exp(-cdist(*[np.c_[data["x"], data["y"]]] * 2) / v["lengthscale"])
    root, covariance = covariance_of(model._specification.regressions[0], v)
    pair = two_by_two(v["n_field_sd"], v["z_field_sd"], v["field_correlation"][0])
    np.testing.assert_allclose(covariance, np.kron(pair, space), atol=1e-5)
    np.testing.assert_allclose(root(v["innovations"]), np.r_[v["n_field"], v["z_field"]], atol=1e-3)


COURSES = {
    "ar1": lambda t, rho: rho ** np.abs(t[:, None] - t),
    "independent": lambda t, rho: np.eye(len(t)),
    "random_walk": lambda t, rho: 1 + np.minimum(t[:, None], t),
}


@pytest.mark.parametrize(
    ("course", "anisotropy", "serially"),
    [("ar1", True, False), ("random_walk", False, False), ("ar1", True, True)],
)
def test_a_lattice_over_time_has_its_density_and_covariance(
    course, anisotropy, serially, points, rng, monkeypatch
):
    limits = {"_LEAST_ROWS": 0, "_PRECISE": 1e-9, "_MOST_DOUBT": 99, "_ROWS_PER_FREEDOM": 99}
    for name, limit in limits.items() if serially else ():
        monkeypatch.setattr(serial, name, limit)
    options = {"time": "year", "over_time": course, "anisotropy": anisotropy, "spacing": 0.8}
    model = sb.models.glmm(points, "n ~ 1", **options)
    assert (serial_root.apply in ops.kernels_in([model.logp()])) == serially
    density, regression = (
        support.Density(model, deterministics=True),
        model._specification.regressions[0],
    )
    lattice, layer = regression.terms[0].lattice, np.tile([0, 1, 2], 4)
    node, weights = lattice.stencil(
        regression.terms[0].space.positions(model._specification.scored[0].rows)[:2]
    )

    def formula(v):
        field = np.sum(weights * (v["field"][node] + v["time_field"][layer[:, None], node]), axis=1)
        total = log_priors(model, v | {"coef_at_mean": v["coef"]}, model._specification.priors)
        total -= np.log(2 * np.pi * v["anisotropy_log_ratio"]) if anisotropy else 0.0
        counts = stats.poisson.logpmf(points["n"], np.exp(v["coef"] + field)).sum()
        return total + stats.norm.logpdf(v["innovations"]).sum() + counts

    density.assert_equals(formula, at := rng.normal(0, 0.3, density.size), 1e-4)
    v = density.values(at)
    _, covariance = covariance_of(regression, v)
    both = np.r_[v["field"], v["time_field"].ravel()]
    assert both @ np.linalg.solve(covariance, both) == pytest.approx(np.sum(v["innovations"] ** 2))
    space = covariance[: lattice.size, : lattice.size] / v["field_sd"] ** 2
    times = v["time_field_sd"] ** 2 * COURSES[course](
        np.array([0, 1, 4]), v.get("time_correlation")
    )
    np.testing.assert_allclose(
        covariance, np.kron(linalg.block_diag(v["field_sd"] ** 2, times), space), atol=1e-9
    )
    # What leaving a row out needs of the same prior.
    draws = {name: np.array([value] * 2) for name, value in v.items()}
    x, d = rng.normal(size=(2, 3 * lattice.size)), rng.normal(size=(4, 3 * lattice.size))
    pushed = np.linalg.solve(np.kron(times, space), d.T)
    pull, bend = regression.effects[1].field.along(draws, x, d[None], np.ones((1, 2)))
    np.testing.assert_allclose(
        [pull, bend], [x @ pushed, np.tile(np.sum(d.T * pushed, 0), (2, 1))], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("kind", "nu", "error"),
    [("exponential", 0.5, 0.06), ("matern32", 1.5, 0.02), ("matern52", 2.5, 0.02)],
)
def test_a_fine_lattice_has_the_matern_covariance_on_its_ellipse(kind, nu, error, rng):
    lattice = MaternLattice(np.zeros(2), 0.15, (96, 90), kind, ["sd", "length", "stretch"])
    turn, ratio = np.radians(30), 2.0  # the long axis is 30 degrees east of north
    values = {
        "length": 1.0,
        "stretch": np.log(ratio) * np.array([np.cos(2 * turn), np.sin(2 * turn)]),
    }
    first, gap = rng.uniform(0, 5, (2, 300)), rng.normal(size=(2, 300))
    along, across = gap.T @ [np.sin(turn), np.cos(turn)], gap.T @ [np.cos(turn), -np.sin(turn)]
    d = np.sqrt(2 * nu) * np.hypot(along / ratio**0.5, across * ratio**0.5)
    exact = 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d)
    assert np.quantile(abs(lattice.covariances(values, first, first + gap) - exact), 0.95) < error


@pytest.mark.parametrize("course", COURSES)
def test_times_without_data_are_drawn_given_the_rest(course, rng):
    steps, wanted, known = np.array([0, 1, 4]), np.array([2, 3, 4, 6]), np.array([0.5, -1.0, 2.0])
    found = time_series.at_steps(
        np.tile(known[:, None], (40_000, 1, 1)),
        steps,
        wanted,
        time_series.transition(course, 0.7),
        lambda step: np.random.default_rng(step).standard_normal((40_000, 1)),
    )
    whole = COURSES[course](np.arange(7), 0.7)
    gain = whole[np.ix_(wanted, steps)] @ np.linalg.inv(whole[np.ix_(steps, steps)])
    np.testing.assert_allclose(np.mean(found, axis=1)[:, 0], gain @ known, atol=0.03)
    exact = whole[np.ix_(wanted, wanted)] - gain @ whole[np.ix_(steps, wanted)]
    np.testing.assert_allclose(np.cov(np.array(found)[..., 0]), exact, atol=0.04)


def test_loo_along_lines_equals_the_closed_form(rng):
    """Tight priors fix the scales, so the model is one multivariate normal."""
    links, a = support.rook(np.ones((5, 5), bool)), rng.normal(size=25)
    y, z = (rng.normal(size=25) + np.repeat(np.arange(5), 5) for _ in range(2))
    layers = {name: support.layer(v.reshape(5, 5)) for name, v in {"a": a, "u": y, "v": z}.items()}
    fixed = {
        "u_field_sd": 1.5,
        "v_field_sd": 1.2,
        "u_field_sd[a]": 0.8,
        "u_noise_sd": 0.5,
        "v_noise_sd": 0.6,
    }
    priors = {name: sb.Prior("LogNormal", mu=np.log(v), sigma=1e-3) for name, v in fixed.items()}
    priors |= {
        name: sb.Prior("Normal", mu=0, sigma=2)
        for name in ("u_coef[Intercept]", "u_coef[a]", "v_coef[Intercept]")
    }
    model = sb.models.joint(
        sb.data.grid(layers), ["u ~ field(a)", "v ~ 1"], "gaussian", "icar", priors=priors
    )
    fit = support.quick_fit(model, chains=2)
    space, centred, values = support.icar_covariance(links), a - a.mean(), np.r_[y, z]
    own = 4 + 4 * np.outer(a, a) + 0.64 * space * np.outer(centred, centred) + 0.25 * np.eye(25)
    rest, terms = linalg.block_diag(own, 4 + 0.36 * np.eye(25)), []
    for correlation in fit._draws["field_correlation"][::10, 0]:
        precision = np.linalg.inv(rest + np.kron(two_by_two(1.5, 1.2, correlation), space))
        terms.append(
            stats.norm.pdf(precision @ values / np.diag(precision), 0, np.diag(precision) ** -0.5)
        )
    np.testing.assert_allclose(
        fit._pointwise.elpd, -np.log(np.mean(1 / np.array(terms), axis=0)), atol=0.15
    )


def test_a_coarse_lattice_keeps_its_variance_even_between_nodes(rng):
    lattice = MaternLattice(np.zeros(2), 1.0, (20, 21), "matern32", ["sd", "length"])
    at = rng.uniform(0, 20, (2, 2000))
    variances = lattice.covariances({"length": 1.0}, at, at)
    assert variances.mean() == pytest.approx(1, abs=0.01) and np.ptp(variances) < 0.25
