"""A second layer of totals."""

import numpy as np
import pytest
import support
from hypothesis import given, strategies as st
from scipy import stats
from support import made_up

import spatialbayes as sb
from spatialbayes.models.two_stage import raking

COLUMNS = {"west": (0, 0, 2.5, 4), "east": (2.5, 0, 6, 4)}
ROWS = {"south": (0, 0, 6, 1.5), "north": (0, 1.5, 6, 4)}


def layer(boxes, people):
    grid = sb.data.grid({"trees": support.layer(np.arange(24).reshape(4, 6) % 9)})
    return sb.data.overlay(sb.data.areas(support.frame(boxes, people=people), id="code"), grid)


def table(seed):
    """A sparse table with some unknown sums, and other values to start from."""
    rng = np.random.default_rng(seed)
    entries = np.argwhere(np.eye(6) + (rng.random((6, 6)) < 0.4)) + np.array([0, 6])
    sums = np.bincount(
        entries.ravel(), (1 + rng.poisson(10.0 ** rng.uniform(0, 5, len(entries)))).repeat(2)
    )
    known = np.flatnonzero(rng.random(12) < rng.choice([0.7, 1.0]))
    number = np.full(12, -1)
    number[known] = np.arange(len(known))
    ends = number[entries][(number[entries] >= 0).any(axis=1)]
    return rng.normal(0, 3, len(ends)), ends, sums[known], rng


@given(st.integers(0, 10**6))
def test_raking_and_rounding_keep_every_known_sum(seed):
    logs, ends, sums, rng = table(seed)
    members = (ends[:, :, None] == np.arange(len(sums))).sum(axis=1)
    values = raking.rake(logs, ends, sums)
    np.testing.assert_allclose(values @ members, sums, rtol=1e-9, atol=1e-6)
    assert np.linalg.lstsq(members, np.log(values) - logs)[0] @ members.T == pytest.approx(
        np.log(values) - logs, abs=1e-6
    )
    drawn = np.array(
        [raking.rounded(values, ends, len(sums), rng.random(len(ends) + 1)) for _ in range(400)]
    )
    assert (drawn @ members == sums).all() and not (drawn % 1).any()
    np.testing.assert_allclose(drawn.mean(axis=0), values, atol=0.125, rtol=0)


def test_rakings_gradient():
    logs, ends, sums, rng = table(3)
    by = rng.normal(size=len(logs))
    numerical = support.numerical_jacobian(lambda at: by @ raking.rake(at, ends, sums), logs, 1e-3)
    found = raking.rake_transposed(by, raking.rake(logs, ends, sums), ends, sums)
    np.testing.assert_allclose(found, numerical, rtol=1e-3, atol=1e-3)


def test_two_crossing_layers_give_the_hypergeometric_table():
    model = sb.models.disaggregation(
        layer(COLUMNS, [300, 100]), "people ~ 1", None, also=layer(ROWS, [120, 280])
    )
    corner = support.frame({"corner": (0, 0, 2.5, 1.5)})
    found, exact = made_up(model, 4000).totals(corner), stats.hypergeom(400, 300, 120)
    assert found["mean"].item() == pytest.approx(exact.mean(), abs=0.3)
    assert found["sd"].item() == pytest.approx(exact.std(), rel=0.05)


@pytest.mark.parametrize("first", [[300, 100], [300, np.nan, 0]])
def test_every_draw_keeps_both_layers_totals(first):
    boxes = COLUMNS if len(first) == 2 else COLUMNS | {"east": (2.5, 0, 5, 4), "edge": (5, 0, 6, 4)}
    model = sb.models.disaggregation(
        layer(boxes, first), "people ~ 1", also=layer(ROWS, [120, 280])
    )
    found = made_up(model).totals(support.frame(boxes | ROWS))
    np.testing.assert_allclose(found["mean"], [*np.nan_to_num(first, nan=100), 120, 280])
    np.testing.assert_allclose(found["sd"], 0, atol=1e-6)
    simulated = sb.simulate(model, {"coef[Intercept]": 3.0}, seed=1)
    assert simulated["also_total"].sum() >= simulated["people"].sum() > 0
    sb.models.disaggregation(simulated, "people ~ 1", also=simulated)


@pytest.mark.parametrize(
    ("boxes", "people", "message"),
    [
        (
            ROWS,
            [120, 290],
            "polygons 'south', 'north' hold 410, but the areas 'west', 'east'.* 400",
        ),
        ({"park": (3, 1, 5, 3)}, [101], "'park' hold 101, but the areas 'east'.* 100"),
        ({"most": (0.001, 0, 3, 4)}, [200], "areas 'west' hold 300, but .*'most'.* 200"),
        ({"a": (0, 0, 2, 2), "b": (0, 0, 2, 3)}, [5, 6], "overlap one another"),
    ],
)
@pytest.mark.filterwarnings("ignore:Areas .* contain or duplicate others")
def test_contradictions_name_the_areas(boxes, people, message):
    also = sb.data.areas(support.frame(boxes, people=people), id="code")
    with pytest.raises(sb.DataError, match=message):
        sb.models.disaggregation(layer(COLUMNS, [300, 100]), "people ~ 1", also=also)


def test_a_polygon_that_reaches_outside_is_not_used():
    also = sb.data.areas(support.frame({"wide": (3, 0, 12, 4)}, people=[5000]), id="code")
    with pytest.warns(sb.DataWarning, match="reach beyond.*'wide'"):
        sb.models.disaggregation(layer(COLUMNS, [300, 100]), "people ~ 1", also=also)


def test_cover_sees_the_people_that_prediction_gives(rng):
    data, also = layer(COLUMNS, [300, 100]), layer(ROWS, [120, 280])
    model = sb.models.two_stage(data, "people ~ 1", "trees ~ people", 8, within="field", also=also)
    density, own = support.Density(model), model._specification
    position = rng.normal(0, 0.3, density.size)
    values, (_, gradient) = density.values(position), density._density(*density._split(position))
    numerical = support.numerical_jacobian(
        lambda at: density._density(*density._split(at))[0], position
    )
    np.testing.assert_allclose(gradient, numerical, rtol=1e-3, atol=5e-3)
    link = own.fitted_blocks({name: value[None] for name, value in values.items()})(
        np.arange(24)
    ).link[0]
    likelihood = model.compile_logp([model["cover"]], mode="FAST_COMPILE")
    point = dict(zip([v.name for v in model.value_vars], density._split(position), strict=True))
    expected = stats.binom.logpmf(data["trees"].values.ravel(), 8, 1 / (1 + np.exp(-link))).sum()
    assert likelihood(point) == pytest.approx(expected)


def test_a_missing_total_and_a_scenario_follow_the_second_layer():
    model = sb.models.disaggregation(
        layer(COLUMNS | {"east": (2.5, 0, 5, 4), "edge": (5, 0, 6, 4)}, [300, 100, np.nan]),
        "people ~ 1",
        also=layer(ROWS, [1200, 2800]),
    )
    fit = made_up(model, 100)
    assert fit.predict(target="totals", scale="expected")["mean"][2] == pytest.approx(3600)
    changed = fit.data.assign(also_total=fit.data["also_total"].copy(data=[3000.0, 1000.0]))
    np.testing.assert_allclose(fit.totals(support.frame(ROWS), changed)["mean"], [3000, 1000])


def test_totals_too_large_to_check_are_refused():
    with pytest.raises(sb.DataError, match="Count in thousands"):
        sb.models.disaggregation(
            layer(COLUMNS, [3e9, 1e9]), "people ~ 1", also=layer(ROWS, [2e9, 2e9])
        )
