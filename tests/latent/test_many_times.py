"""The short cuts for a simulated survey with a coefficient for each of many years."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, strategies as st
from scipy.linalg import block_diag, eigvalsh
from scipy.spatial.distance import cdist

import spatialbayes as sb
from spatialbayes.backend import ops
from spatialbayes.inference.nuts.compilation import compile_model
from spatialbayes.latent import iterative_pilot
from spatialbayes.latent.iterative_pilot import IterativeModel
from spatialbayes.numerics import sparse_products


@pytest.fixture(scope="module")
def model():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(30), 15)
    x, y, z = rng.uniform(size=(3, len(year)))
    n = rng.poisson(np.exp(1 + z + np.sin(6 * x + year) + np.cos(5 * y)))
    data = sb.data.points(pd.DataFrame({"x": x, "y": y, "z": z, "year": year, "n": n}))
    options = {"time": "year", "over_time": "independent", "spacing": 0.22}
    return sb.models.glmm(data, "n ~ C(year) + z", **options)


def test_the_mode_is_that_of_the_dense_gaussian_model(model):
    regression = model._specification.regressions[0]
    problem, point = regression.problem(), np.array([-0.3, -0.5, -1.2])
    solver, (pseudo, weight) = IterativeModel(problem), problem.guess
    found = solver.mode(point, pseudo, weight, problem.coef_mean + 0.3)
    assert found.mode_only
    root = found.covariance.roots(np.eye(len(found.latent))).T
    design, prior = found.jacobian, np.linalg.inv(problem.coef_precision)
    seen = found.loading @ root
    whole = design @ prior @ design.T + seen @ seen.T + np.diag(1 / weight)
    pull = np.linalg.solve(whole, pseudo - design @ problem.coef_mean)
    np.testing.assert_allclose(found.coef, problem.coef_mean + prior @ design.T @ pull, atol=0.01)
    np.testing.assert_allclose(found.latent, root @ seen.T @ pull, atol=0.02)


@pytest.mark.parametrize("axis", range(3))
def test_a_nudged_precision_follows_most_of_the_exact_change(model, axis):
    problem, point = model._specification.regressions[0].problem(), np.array([-0.3, -0.5, -1.2])
    solver, ahead = IterativeModel(problem), point + 0.2 * np.eye(3)[axis]
    pilot = solver.solve(point, *problem.guess, problem.coef_mean)
    found, exact = solver.nudge(pilot, ahead), solver.solve(ahead, *problem.guess, pilot.coef)
    assert found.response is pilot.response
    np.testing.assert_allclose(found.coef, exact.coef, atol=0.01)

    def gap(other):
        return np.linalg.norm(np.log(eigvalsh(other.coef_precision, exact.coef_precision)))

    assert gap(found) < 0.4 * gap(pilot)


def test_a_nudged_precision_is_the_dense_one_for_a_process_and_a_group(rng, monkeypatch):
    monkeypatch.setattr(iterative_pilot, "_MOST_DENSE", 0)
    xy, site = rng.uniform(size=(15, 2)), rng.permutation(120) % 15
    table = pd.DataFrame(xy[site], columns=["x", "y"])
    table = table.assign(year=np.arange(120) % 30, boat=rng.integers(4, size=120))
    data = sb.data.points(table.assign(n=rng.poisson(8, 120)))
    model = sb.models.glmm(data, "n ~ C(year) + (1 | boat)", field="exponential")
    regression = model._specification.regressions[0]
    problem, point = regression.problem(), np.array([-0.3, -0.5, -1.2])
    solver = IterativeModel(problem)
    pilot = solver.solve(point, *problem.guess, problem.coef_mean)
    found = solver.nudge(pilot, point + 0.2)
    assert found.response is pilot.response

    v, places = found.values, np.empty((15, 2))
    places[regression.effects[0].node] = xy[site]
    process = v["field_sd"] ** 2 * np.exp(-cdist(places, places) / v["lengthscale"])
    prior = block_diag(process, v["group_boat_sd"] ** 2 * np.eye(4))
    left = pilot.jacobian + pilot.loading @ pilot.response
    rest = problem.coef_precision + left.T @ np.diag(pilot.weight) @ left
    penalty = pilot.response.T @ np.linalg.solve(prior, pilot.response)
    np.testing.assert_allclose(found.coef_precision - rest, penalty, atol=1e-4 * penalty.max())


def test_the_gradient_is_the_densitys(model, rng):
    kernels = ops.kernels_in([model.logp()])
    assert sparse_products.combine in kernels
    compiled = compile_model(model)
    at, gradient = compiled.start(1), compiled.density.gradient
    for direction in 1e-5 * rng.normal(size=(3, len(at))):
        rise = (gradient(at + direction)[0] - gradient(at - direction)[0]) / 2
        assert gradient(at)[1] @ direction == pytest.approx(rise, rel=1e-5)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_a_designs_exceptions_rebuild_it(seed, levels):
    rng = np.random.default_rng(seed)
    dummies = rng.integers(levels, size=200) == np.arange(levels)[:, None]
    matrix = np.vstack([dummies * rng.normal(size=(levels, 1)) + 0.3, rng.normal(size=200)])
    found = sparse_products.exceptions(matrix)
    assert (found is None) == (levels < 23)
    if found is not None:
        rebuilt = np.repeat(found[0][:, None], 200, axis=1)
        rebuilt[found[1], found[2]] += found[3]
        np.testing.assert_allclose(rebuilt, matrix, atol=1e-12)


def test_the_sparse_design_gives_the_dense_product(model, rng):
    design = model._specification.regressions[0].support.standard
    weights = rng.normal(size=design.shape[1])
    assert sparse_products.exceptions(design.T) is not None
    with pm.Model():
        found = ops.combine_design(weights, design.T).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, design @ weights)


def test_blocks_and_a_low_rank_are_told_apart(rng):
    matrix = np.kron(np.eye(40), np.ones(20)) * rng.normal(size=800)
    matrix += 0.05 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 800))
    left, blocks = sparse_products.compressed(matrix, 20, rng.uniform(0.5, 2, 800))
    assert blocks.data.size < matrix.size / 5
    rebuilt = [sparse_products.combine(np.r_[row, row @ left], *blocks) for row in np.eye(40)]
    np.testing.assert_allclose(rebuilt, matrix, atol=0.02)
    assert sparse_products.compressed(rng.normal(size=(40, 800)), 20, np.ones(800)) is None
