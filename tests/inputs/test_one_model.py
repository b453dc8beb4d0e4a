"""Kinds of input that only some models meet."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import support

import spatialbayes as sb
from spatialbayes.criticism import folds
from spatialbayes.inference import cross_validation


@pytest.fixture
def islands(rng):
    """Simulated change on two separate pieces of land."""
    old = np.where(np.arange(21) // 3 == 3, np.nan, np.ones((6, 21)))
    layers = {"old": old, "new": old + (rng.random(old.shape) < 0.3)}
    data = sb.data.grid({name: support.layer(values) for name, values in layers.items()})
    return sb.models.transitions(data, "old", "new", field=3)._specification


def test_a_transition_field_sums_to_zero_on_each_island_and_says_so(islands, rng):
    (effect,) = islands.effects
    drawn, west = effect.draw({"1_to_2_field_sd": 1.0}, rng), islands.blocks.labels % 7 < 3
    np.testing.assert_allclose([drawn[west].sum(), drawn[~west].sum()], 0, atol=1e-9)
    (graph,) = (check for check in islands.checks({}) if check.name == "graph")
    assert "components: 2 (sizes 6, 6)" in graph.message


def test_a_flipped_part_of_the_map_takes_the_field_of_its_own_blocks(islands, rng):
    draws = {"1_to_2_coef": np.zeros((1, 1)), "1_to_2_field": rng.normal(size=(1, 12))}
    part = {"y": slice(None, None, -1), "x": slice(4, 17)}
    whole, some = (
        islands.surface("change", d, draws) for d in (islands.data, islands.data.isel(part))
    )
    whole, some = (own.rows.spread(own.block(slice(None)).link[0]) for own in (whole, some))
    np.testing.assert_allclose(some, whole.isel(part))


def test_transitions_beyond_the_field_are_not_predicted(islands):
    draws = {"1_to_2_coef": np.zeros((2, 1)), "1_to_2_field": np.zeros((2, 12))}
    moved = islands.data.assign_coords(x=islands.data["x"] + 18)
    with pytest.warns(sb.DataWarning, match="90 of 108 cells lie outside what was fitted"):
        assert len(islands.surface("change", moved, draws).rows) == 18


@pytest.fixture
def towns():
    table = support.frame(cases=[31, 9, 24, 40, 13, 8, 2], people=100.0 * np.arange(1, 8))
    return sb.data.areas(table, id="code")


def test_areas_beyond_a_glmm_field_are_not_predicted(towns):
    own = sb.models.glmm(towns.isel(area=slice(6)), "cases ~ 1", field="icar")._specification
    with pytest.warns(sb.DataWarning, match="1 of 7 areas lie outside.*'07'"):
        own.surface("response", towns, {"coef": np.zeros((2, 1)), "field": np.zeros((2, 6))})


def test_a_held_out_area_keeps_its_exposure(towns):
    whole = sb.models.glmm(towns, "cases ~ 1", field=None, exposure="people")._specification
    reduced = cross_validation._without(whole, folds.Fold("one", np.array([3]), np.array([3])))
    surface = reduced.surface("response", reduced.data, {"coef": np.full((2, 1), np.log(0.1))})
    assert len(reduced.scored[0].y) == 6
    assert surface.block(np.array([3])).mean[0, 0] == pytest.approx(40)


def test_a_pattern_across_the_date_line_has_its_rate_per_square_km(rng):
    table = pd.DataFrame(
        {"x": (rng.uniform(179, 181, 80) + 180) % 360 - 180, "y": rng.uniform(60, 61, 80)}
    )
    data = sb.data.pattern(table, (179, -179, 60, 61), crs="EPSG:4326")
    area = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(
        [179, 181, 181, 179], [60, 60, 61, 61]
    )[0]
    found = sb.mle(sb.models.point_process(data, quadrature=32)).params["coef[Intercept]"]
    assert np.exp(found) == pytest.approx(80 / (area / 1e6), rel=1e-3)
