import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, strategies as st
from scipy import stats

import spatialbayes as sb
from spatialbayes.formula.spline_basis import SplineBasis
from spatialbayes.parameters import penalties


@given(st.integers(0, 99), st.integers(3, 12), st.sampled_from([1e-6, 1.0, 1e6]))
def test_spline_columns_are_orthogonal_and_their_squares_measure_bending(seed, knots, scale):
    x = np.random.default_rng(seed).gamma(2.0, size=300)
    basis = SplineBasis.of(scale * (x + 7), knots)
    columns = basis(scale * (x + 7))
    np.testing.assert_allclose(columns, SplineBasis.of(x[::-1], knots)(x), atol=1e-6)
    np.testing.assert_allclose(np.c_[np.ones(300), x].T @ columns, 0, atol=1e-6)
    gram = columns.T @ columns / 300
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-9)
    assert np.trace(gram) == pytest.approx(1)
    bends = np.diff(basis(basis.low + basis.span * np.linspace(0, 1, 5001)), 2, axis=0)
    roughness = bends.T @ bends
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(knots - 2), atol=2e-3)
    np.testing.assert_allclose(np.diff(basis(scale * np.arange(100, 400, 100)), 2, 0), 0, atol=1e-8)


def test_the_gradient_of_the_tightened_coordinates(rng):
    inputs = [rng.normal(size=4), rng.normal(size=4), rng.normal(size=(4, 4)), rng.uniform(1, 9, 4)]
    by_z, by_volume = rng.normal(size=4), rng.normal(size=1)
    found = penalties.penalise_transposed(by_z, by_volume, *inputs, penalties.penalise(*inputs)[2])
    for k, value in enumerate(inputs):

        def total(flat, k=k, value=value):
            moved = [*inputs[:k], flat.reshape(value.shape), *inputs[k + 1 :]]
            z, volume, _ = penalties.penalise(*moved)
            return by_z @ z + by_volume @ volume

        expected = support.numerical_jacobian(total, value.ravel())
        np.testing.assert_allclose(found[k].ravel(), expected, rtol=1e-5, atol=1e-7)


@pytest.fixture
def curved(rng):
    depth = rng.uniform(0, 10, (5, 6))
    layers = {"depth": depth, "growth": np.sin(depth / 2) + rng.normal(0, 0.3, depth.shape)}
    layers["pair"] = 1.0 * (depth > 5)
    return sb.data.grid({name: support.layer(values) for name, values in layers.items()})


def smooth_prior(model, values, name="coef"):
    own = model._specification
    (coefficients,) = (p for p in own.parameters if p.name == name)
    coef, sd, priors = values[name], values[name.replace("coef", "smooth_sd")], own.priors
    at_mean = coef[0] + coefficients.centres @ coef
    return (
        support.to_scipy(priors[f"{name}_at_mean"]).logpdf(at_mean)
        + support.to_scipy(priors[f"{name}[s(depth, k=4)]"]).logpdf(coef[1])
        + stats.norm.logpdf(coef[2:], 0, sd).sum()
        + support.to_scipy(priors[name.replace("coef", "smooth_sd")]).logpdf(sd).sum()
    )


def test_the_density_of_a_glmm_with_a_smooth(curved, rng):
    model = sb.models.glmm(curved, "growth ~ s(depth, k=4)", family="gaussian", field=None)
    depth, y = (curved[name].values.ravel() for name in ("depth", "growth"))
    matrix = np.c_[np.ones(30), depth, SplineBasis.of(depth, 4)(depth)]

    def formula(v):
        return (
            smooth_prior(model, v)
            + stats.halfnorm.logpdf(v["noise_sd"], scale=y.std())
            + stats.norm.logpdf(y, matrix @ v["coef"], v["noise_sd"]).sum()
        )

    density = support.Density(model)
    density.assert_equals(formula, rng.normal(0, 0.5, density.size))


def test_kriging_with_a_smooth_recovers_a_curve(rng):
    table = pd.DataFrame(rng.uniform(0, 10, (150, 4)), columns=["x", "y", "depth", "age"])
    table["growth"] = 2 * np.sin(table.depth) + 0.3 * table.age + rng.normal(0, 0.3, 150)
    table["growth"] += np.sin(table.x / 2)
    model = sb.models.kriging(sb.data.points(table), "growth ~ s(depth) + s(age, k=5)")
    fit = support.converged_fit(model)
    summary = fit.summary()
    assert list(summary.index[:5]) == [
        *(f"coef[{term}]" for term in ("Intercept", "s(depth)", "s(age, k=5)")),
        *(f"smooth_sd[{term}]" for term in ("s(depth)", "s(age, k=5)")),
    ]
    assert summary.loc["smooth_sd[s(age, k=5)]", "median"] < 0.15  # it shrinks to a line
    depth = np.linspace(1, 9, 20)
    new = sb.data.points(pd.DataFrame({"x": 5.0, "y": depth, "depth": depth, "age": 5.0}))
    trend = fit.predict(new, target="trend", scale="expected")["mean"].values
    assert np.std(trend - 2 * np.sin(depth)) < 0.12
    for refused in (sb.mle, sb.blup):
        with pytest.raises(sb.DataError, match="smoothness from a prior"):
            refused(model)


def test_every_factory_with_a_formula_takes_a_smooth(curved):
    towns = support.archipelago()
    both = sb.models.two_stage(towns, "people ~ s(height, k=3)", "forest ~ s(height)", trials=8)
    assert {"population_smooth_sd", "cover_smooth_sd"} <= set(both.named_vars)
    assert np.isfinite(support.Density(both)._density(*both.initial_point().values())[0])
    model = sb.models.car_regression(curved, "growth ~ s(depth) + s(pair)")
    assert model.coords["smooth_sd_index"] == ("s(depth)",)  # two values allow only a line
    given = {"coef[Intercept]": 1, "coef[s(depth)]": 2, "coef[s(pair)]": 0, "noise_sd": 1e-6}
    line = sb.simulate(model, given | {"smooth_sd": [1e-6]}, seed=1)["growth"]
    np.testing.assert_allclose(line, 1 + 2 * curved["depth"], atol=1e-3)
    assert (sb.simulate(model, given | {"smooth_sd": [1.0]}, seed=1)["growth"] - line).std() > 0.1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(depth):pair", "term of its own"),
        ("log(s(depth))", "term of its own"),
        ("s(s(depth))", "term of its own"),
        ("s(depth, k=2)", "at least 3"),
        ("s(depth, k=100)", "at most k=40"),
        ("s(depth) + depth", "collinear"),
        ("s(0 * depth)", "never varies"),
        ("s(log(pair))", "infinite or undefined"),
    ],
)
def test_a_misused_smooth_is_refused(curved, terms, message):
    with pytest.raises(sb.DataError, match=message):
        sb.models.car_regression(curved, f"growth ~ {terms}")
