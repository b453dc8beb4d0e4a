"""The machine code of a graph against PyTensor's own evaluation, away from where it was made."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import support
from hypothesis import given, settings, strategies as st
from pytensor.ifelse import ifelse

import spatialbayes as sb
from spatialbayes.backend.native import fusion
from spatialbayes.backend.native.density import NativeDensity
from spatialbayes.backend.native.elementwise import Unsupported
from spatialbayes.backend.native.fusion import LEAST_SIZE
from spatialbayes.inference.nuts.compilation import PytensorDensity, compile_model

SAVED = sorted((Path(__file__).parents[1] / "fixtures").glob("v*/*.nc"))
# Pooled models are slow to differentiate in Python, and their own tests fit them.
FIXTURES = list({path.stem: path for path in SAVED if "pooled" not in path.stem}.values())
STEPS = [
    lambda x, c: pt.tanh(x) * c + x[0],
    lambda x, c: pt.softplus(x[::-1]) / (1 + x**2),
    lambda x, c: pt.concatenate([x[2:], c[:1], x[:1] ** 3 / (1 + abs(x[1]) ** 3)]),
    lambda x, c: pt.switch(x > c, pt.log1p(abs(x)), pt.sigmoid(x) - 1),
    lambda x, c: (x.reshape((2, -1)).T * x[:2]).sum(axis=1)[np.arange(len(c)) // 2 * 0 + 1] / 9 + x,
    lambda x, c: x[1::2].inc(x.mean())[:2].set(0.5),
    lambda x, c: pt.clip(pt.arctan2(x, 2 + c**2), -0.3, 0.4) + pt.logaddexp(0, -x),
    lambda x, c: pt.gammaln(1 + pt.maximum(x, c) ** 2) / 10 + pt.erf(x),
    lambda x, c: (
        (x * c) * (x * c)[0] - (x * c)[-1] / pt.sqrt((x**2).sum()) + x / (2 + x * x).mean()
    ),
    lambda x, c: x + pt.dot(np.ones((len(c), 3)), x[:3].cumsum()) / 10,
]


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, len(STEPS) - 1), min_size=1, max_size=4),
    st.sampled_from([4, 10, 600, 2 * LEAST_SIZE]),
)
def test_any_chain_of_operations_has_pytensors_value_and_gradient(steps, size):
    rng, x = np.random.default_rng(size), pt.dvector()
    y = x
    for step in steps:
        y = STEPS[step](y, rng.normal(size=size))
    density = (y * rng.normal(size=size)).sum()
    outputs = [density, pt.grad(density, x), y]
    native, at = NativeDensity({x: rng.normal(size=size)}, outputs), rng.normal(size=size)
    expected = pytensor.function([x], outputs, mode=pytensor.Mode("py", None))(at)
    for ours, theirs in zip(
        [*native.gradient(at), native.variables(at[None])[0][0]], expected, strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("step", range(len(STEPS)))
def test_fused_loops_give_what_separate_ones_do(step, rng, monkeypatch):
    x, (c, start, at) = pt.dvector(), rng.normal(size=(3, 12))
    y = STEPS[step](STEPS[step](x * c + 1, c), c)
    outputs, found = [(y * y).sum(), pt.grad((y * y).sum(), x), y], []
    for least in (LEAST_SIZE, 2):
        monkeypatch.setattr(fusion, "LEAST_SIZE", least)
        native = NativeDensity({x: start}, outputs)
        found.append(np.r_[*native.gradient(at), native.variables(at[None])[0][0]])
    np.testing.assert_allclose(*found, rtol=1e-12)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_every_factorys_model_is_translated_and_has_its_gradient(path, rng):
    compiled = compile_model(sb.load(path).model)
    assert isinstance(compiled.density, NativeDensity)
    at, step = compiled.start(5), 1e-6 * rng.normal(size=len(compiled.centre))
    ahead, behind = (compiled.density.gradient(at + sign * step)[0] for sign in (1, -1))
    slope = compiled.density.gradient(at)[1] @ step
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-3, abs=1e-9)


def test_an_addition_that_cannot_be_translated_is_sampled_through_pytensor(rng):
    data = sb.data.areas(support.frame(n=rng.poisson(20, 7)), id="code")
    with sb.models.glmm(data, "n ~ 1", field=None) as model:
        pm.Deterministic("bessel", pt.i0(pm.Normal("extra", 2.0, 0.1)))
    assert isinstance(compile_model(model).density, PytensorDensity)
    draws = support.quick_fit(model, draws=300, chains=1)._draws
    np.testing.assert_allclose(draws["bessel"], np.i0(draws["extra"]))
    assert draws["extra"].mean() == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize(
    "expression",
    [
        lambda x: x[x > 1].sum(),
        lambda x: pt.maximum(x[2].set(1), 1.0),
        lambda x: 1.0 * ((x[0] > 1) + (x[1] > 1)),
        lambda x: ifelse(x[0] > 1, x[1], x[2]),
        lambda x: pt.concatenate([x, np.array([2, 1])]) > 1,
    ],
)
def test_what_looks_right_at_one_point_is_right_elsewhere_or_refused(expression):
    x, elsewhere = pt.dvector(), np.array([5.0, 3.0, 0.0])
    try:
        native = NativeDensity({x: np.array([0.3, 0.5, 0.7])}, [x.sum(), 0 * x + 1, expression(x)])
    except Unsupported:
        assert any(
            word in str(pytensor.dprint(expression(x), file="str")) for word in ("Advanced", "if{")
        )
        return
    expected = expression(x).eval({x: elsewhere}, mode=pytensor.Mode("py", None))
    np.testing.assert_array_equal(native.variables(elsewhere[None])[0][0], expected)


def test_a_users_terms_are_stabilised_as_in_pymc(rng):
    data = sb.data.areas(support.frame(n=rng.poisson(20, 7)), id="code")
    with sb.models.glmm(data, "n ~ 1", field=None) as model:
        extra = pm.Normal("extra")
        pm.Potential("root", pt.switch(extra > 0, -pt.sqrt(extra), 0.0))
        pm.Bernoulli("never", logit_p=-40 * extra, observed=0)
    value, gradient = compile_model(model).density.gradient(np.array([0.0, -2.0]))
    assert np.isfinite(value) and gradient[1] == pytest.approx(2 + 40)
