import geopandas as gpd
import numpy as np
import pytest
import scipy.sparse as sp
import shapely
import support
import xarray as xr
from hypothesis import given, strategies as st
from libpysal.graph import Graph

import spatialbayes as sb

EXPECTED = {(f"0{a + 1}", f"0{b + 1}") for a, b in support.LINKS}


def edges(data):
    links = sb.data.graph(data).adjacency
    return {(a, b) for (a, b), weight in links.items() if weight and a < b}


@given(st.permutations(range(7)))
def test_row_order_does_not_change_neighbours(order):
    assert edges(sb.data.areas(support.frame().iloc[list(order)], id="code")) == EXPECTED


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_files_keep_leading_zeros_and_crs(tmp_path, suffix):
    support.frame(crs="EPSG:32631", people=range(7)).to_file(tmp_path / f"a.{suffix}")
    data = sb.data.areas(tmp_path / f"a.{suffix}", id="code")
    assert data["people"].sel(area="03") == 2
    assert data["people"].rio.crs == "EPSG:32631"


def test_neighbours_survive_subsetting_and_saving(tmp_path):
    sb.data.areas(support.frame(), id="code").isel(area=[3, 1, 2]).to_netcdf(tmp_path / "a.nc")
    assert edges(xr.load_dataset(tmp_path / "a.nc")) == {("02", "04"), ("03", "04")}


def test_every_kind_of_graph_gives_the_same_edges():
    frame, matrix = support.frame(), support.adjacency(support.LINKS, 7)
    order = [6, 2, 0, 4, 1, 5, 3]
    shuffled = Graph.from_sparse(
        sp.csr_array(matrix[order][:, order]), frame["code"].to_numpy()[order]
    )
    for graph in (matrix, sp.csr_array(matrix), shuffled, shuffled.to_W()):
        assert edges(sb.data.areas(frame, id="code", graph=graph)) == EXPECTED
    for graph, message in ((shuffled.transform("r"), "not all 1"), (np.triu(matrix), "one way")):
        with pytest.warns(sb.DataWarning, match=message):
            assert edges(sb.data.areas(frame, id="code", graph=graph)) == EXPECTED
    with pytest.raises(sb.DataError, match=r"Not in the data: \['07'\]"):
        sb.data.areas(frame.iloc[:6], id="code", graph=shuffled)


def test_repeated_ids_are_named():
    with pytest.raises(sb.DataError, match="'a' occur more than once"):
        sb.data.areas(support.frame().assign(code=list("aabcdef")), id="code")


def test_a_hairline_gap_is_flagged_and_can_be_snapped():
    frame = support.frame({"a": (0, 0, 1, 1), "b": (1.001, 0, 2, 1)})
    with pytest.warns(sb.DataWarning, match="nearly touch.*snap=0.0011"):
        assert edges(sb.data.areas(frame, id="code")) == set()
    assert edges(sb.data.areas(frame, "code", "rook", snap=0.0011)) == {("a", "b")}


def test_rook_ignores_corners_but_not_staggered_edges():
    frame = support.frame({"a": (0, 0, 2, 1), "b": (2, 1, 3, 2), "c": (0, 1, 1, 2)})
    assert edges(sb.data.areas(frame, "code", "rook")) == {("a", "c")}
    assert edges(sb.data.areas(frame, "code", "queen")) == {("a", "b"), ("a", "c")}


def test_invalid_rings_are_repaired_with_a_warning():
    bow = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    with pytest.warns(sb.DataWarning, match="1 invalid polygons were repaired"):
        data = sb.data.areas(gpd.GeoDataFrame(geometry=[bow, shapely.box(1, 0, 2, 1)]))
    assert edges(data) == {(0, 1)}


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize(
    "path", ["nc_sids/counties.gpkg", "glasgow/zones.gpkg", "olinda/tracts.gpkg"]
)
def test_edge_counts_match_spdep_and_geos(shared_data, reference, path, contiguity):
    known = reference(path.split("/")[0])
    found = edges(sb.data.areas(shared_data / path, contiguity=contiguity))
    counts = known.get("graph", known)[
        contiguity
    ]  # the peers differ on hairline overlaps in Olinda
    assert counts["n_edges_by_geos_boundary_relation"] <= len(found) <= counts["n_edges"]


def test_a_table_is_joined_by_id(tmp_path):
    areas = sb.data.areas(support.frame(), id="code")
    (tmp_path / "t.csv").write_text("code;cases\n03;1,5\n01;4\n")
    with pytest.warns(sb.DataWarning, match="5 of 7 areas have no row"):
        joined = sb.data.join(areas, tmp_path / "t.csv", "code")
    np.testing.assert_array_equal(joined["cases"][:4], [4, np.nan, 1.5, np.nan])
    for text, message in (("9,5", "no area has: '9'"), ("01,5\n01,6", "several=True")):
        (tmp_path / "t.csv").write_text(f"code,cases\n{text}\n")
        with pytest.raises(sb.DataError, match=message):
            sb.data.join(areas, tmp_path / "t.csv", "code")
