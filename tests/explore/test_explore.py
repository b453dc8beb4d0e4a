import numpy as np
import pytest
import support

import spatialbayes as sb


def test_log_odds_ratios_equal_a_count_of_pairs(rng):
    values = np.where(rng.random((12, 15)) < 0.1, np.nan, rng.random((12, 15)) < 0.4)
    ratios = sb.explore.log_odds_ratios(support.layer(values, 500, crs="EPSG:32631"))
    for direction, (north, east) in {"E": (0, 2), "NE": (2, 2), "N": (2, 0), "NW": (2, -2)}.items():
        table = np.zeros((2, 2))
        for (y, x), here in np.ndenumerate(values):
            if (
                y + north < 12
                and 0 <= x + east < 15
                and np.isfinite(here + values[y + north, x + east])
            ):
                table[int(here), int(values[y + north, x + east])] += 1
        found = ratios.sel(direction=direction, lag=2)
        assert found == pytest.approx(np.log(table[0, 0] * table[1, 1] / table[0, 1] / table[1, 0]))
        assert found["distance"] == pytest.approx(0.5 * np.hypot(north, east))
    assert len(sb.plot.log_odds_ratios(ratios).axes[0].get_legend().texts) == 4


def test_a_layer_of_classes_is_refused():
    with pytest.raises(sb.DataError, match="runs from 0 to 3"):
        sb.explore.log_odds_ratios(support.layer([[0, 1], [2, 3]]))


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_morans_i_matches_spdep(shared_data, reference, contiguity):
    data = sb.data.areas(shared_data / "nc_sids/counties.gpkg", contiguity=contiguity)
    found, known = (
        sb.explore.moran(1000 * data["SID74"] / data["BIR74"]),
        reference("nc_sids")[contiguity]["moran"]["binary"],
    )
    np.testing.assert_allclose(
        found[["I", "expectation", "variance"]],
        [known["I"], known["expectation"], known["variance_randomisation"]],
        rtol=1e-8,
    )


def test_morans_i_of_a_chequerboard_with_a_hole():
    board = np.indices((6, 6)).sum(axis=0) % 2 * 1.0
    board[2, 2:4] = np.nan
    assert sb.explore.moran(support.layer(board))["I"] == pytest.approx(-1)
