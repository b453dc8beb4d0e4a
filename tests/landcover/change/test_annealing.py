"""The array-level core, against direct computation."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import ndimage, special

from spatialbayes.landcover.change import annealing, indicators

EVERY_WAY = tuple(indicators.DIRECTIONS)


def recomputed(annealer, start, chances, pattern):
    """The objective from the map alone, with no use of the running counts."""
    later, state = annealer.classes, annealer.state
    made = np.stack([(start == a) & (later == b) for a, b in pattern.kinds], axis=-1)
    total = 0.0
    for k, (_, b) in enumerate(pattern.kinds):
        p = chances[..., b][made[..., k]].astype(float)
        level = np.floor(4 * np.log2(p / (1 - p))).astype(int) + 88
        counts = np.bincount(level.clip(0, 127), minlength=128)
        gaps = np.r_[counts, counts.sum()] - annealer.cell_targets[k]
        total += state.cell_weight[k] @ gaps**2
    rows, columns = np.nonzero(start >= 0)
    for j, (down, right) in enumerate(pattern.lags):
        r, c = rows + down, columns + right
        inside = (r < start.shape[0]) & (c >= 0) & (c < start.shape[1])
        inside[inside] = start[r[inside], c[inside]] >= 0
        gaps = made[rows[inside], columns[inside]] * 1.0 - made[r[inside], c[inside]]
        excess = gaps.T @ gaps - annealer.pair_targets[j]
        total += np.triu(state.pair_weight[j, :-1, :-1] * excess**2).sum()
    return total


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    classes=st.integers(2, 4),
    lags=st.integers(1, 4),
    moves=st.lists(
        st.tuples(st.integers(0, 80), st.integers(1, 12), st.integers(-1, 3)), min_size=1
    ),
)
def test_the_incremental_objective_equals_a_full_recomputation(seed, shape, classes, lags, moves):
    rng = np.random.default_rng(seed)
    start = rng.integers(-1, classes, shape).astype(np.int8)
    kinds = np.argwhere(~np.eye(classes, dtype=bool))
    kinds = kinds[np.r_[True, rng.random(len(kinds) - 1) < 0.8]]
    chances = rng.dirichlet(np.ones(classes), shape).astype(np.float32)
    chances[rng.random(chances.shape) < 0.1] = 0
    offsets = indicators.offsets(EVERY_WAY, lags)
    shares = rng.uniform(0.01, 0.08, len(kinds))
    curves = indicators.sills(shares) * rng.uniform(0.3, 1.2, (len(offsets), 1, 1))
    pattern = annealing.Pattern(kinds, offsets, curves, shares)
    annealer = annealing.Annealer(start, chances, pattern, rng)
    running, free = annealer.objective, len(annealer.cells)
    for first, length, forced in moves:
        first %= max(free, 1)
        change = annealing.visit(annealer.state, first, min(first + length, free), forced)
        assert forced >= 0 or change <= 0
        running += change
    full = recomputed(annealer, start, chances, pattern)
    assert running == pytest.approx(full, abs=1e-9)
    assert annealer.objective == pytest.approx(full, abs=1e-9)


def clustered(size, rng):
    """A simulated map of one class, probabilities of change, and a patchy pattern."""
    field = ndimage.gaussian_filter(rng.normal(size=(size, size)), 6, mode="wrap")
    chance = special.expit(-3 + field / field.std()).astype(np.float32)
    offsets, shares = indicators.offsets(EVERY_WAY[:2], 4), np.array([chance.mean()])
    curves = indicators.sills(shares) * np.tile([0.55, 0.75, 0.85, 0.9], 2)[:, None, None]
    pattern = annealing.Pattern(np.array([[0, 1]]), offsets, curves, shares)
    return np.zeros((size, size), np.int8), np.stack([1 - chance, chance], axis=-1), pattern


@pytest.mark.parametrize("size", [60, 400])
def test_targets_are_met_in_as_few_sweeps_at_any_size(size, rng):
    annealer = annealing.Annealer(*clustered(size, rng), rng)
    assert annealer.missed(0.1).all()
    assert annealer.run() <= 10
    assert not annealer.missed(0.02).any()


def test_annealing_keeps_the_probabilities_and_favours_no_part_of_the_map(rng):
    start, chances, pattern = clustered(100, rng)
    frequency = np.zeros(start.shape)
    for _ in range(40):
        annealer = annealing.Annealer(start, chances, pattern, rng)
        annealer.run()
        frequency += annealer.classes / 40
    chance = chances[..., 1]
    for part in np.array_split(np.argsort(chance, axis=None), 5):
        assert frequency.flat[part].mean() == pytest.approx(chance.flat[part].mean(), rel=0.1)
    assert frequency[:50].sum() == pytest.approx(chance[:50].sum(), rel=0.05)


def test_a_change_expected_in_less_than_one_cell_keeps_its_mean(rng):
    start, chances, pattern = clustered(20, rng)
    chances[..., 1] = 0.3 / 400
    counts = []
    for _ in range(150):
        annealer = annealing.Annealer(start, chances, pattern, rng)
        annealer.run()
        counts.append(annealer.classes.sum())
    assert np.mean(counts) == pytest.approx(0.3, abs=0.11)


def test_rescaling_meets_the_amounts_and_keeps_odds_ratios(rng):
    chances = rng.dirichlet([5, 0.5, 0.5, 0.5], 500)
    scaled = annealing.rescale(chances, {1: 400.0, 2: 0.5})
    np.testing.assert_allclose(scaled.sum(axis=0)[1:3], [400, 0.5], rtol=1e-5)
    factors = scaled / scaled[:, :1] / (chances / chances[:, :1])
    np.testing.assert_allclose(factors, np.tile([1, *factors[0, 1:3], 1], (500, 1)))
    assert annealing.rescale(chances, {1: 400.0, 2: 101.0}) is None
    assert annealing.rescale(chances, {1: 500.0})[:, 1].min() > 0.99


@pytest.mark.parametrize("name", indicators.MODELS)
def test_a_model_is_recovered_from_its_own_curve(name):
    h = np.arange(1, 11)
    near = np.minimum(h / 6, 1)
    rise = {
        "nugget": h**0,
        "exponential": 1 - np.exp(-h / 2),
        "spherical": (3 - near**2) * near / 2,
    }
    curves = np.array([[1, -1], [-1, 1]])[..., None] * 1e-6 * (1 + 3 * rise[name])
    found = indicators.fit(curves, np.full(10, 1000))
    assert (found.model == indicators.MODELS.index(name)).all()
    np.testing.assert_allclose(found.at(h), curves, rtol=0.01)
    np.testing.assert_allclose(found.range, 0 if name == "nugget" else 6, rtol=0.03)
