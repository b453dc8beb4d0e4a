"""Each kind of awkward input, through every factory. Nothing is sampled or compiled.

One table of cells is read as each model needs it. Models are compared by what they predict at the
same seeded draws from their priors, so default priors have to follow the data too.
"""

import re
import warnings
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import spatialbayes as sb
from spatialbayes.data import space
from spatialbayes.data.geometry import lattice
from spatialbayes.inference.simulation import values_from
from spatialbayes.models.base import KINDS, SpatialModel

SIDE = 8
UTM = "EPSG:32631"


@pytest.fixture(autouse=True)
def unbuilt(monkeypatch):
    """Factories read and check their data, but make no PyMC graph."""
    monkeypatch.setattr(
        SpatialModel, "__init__", lambda model, own: vars(model).update(_specification=own)
    )


def survey():
    rng, size = np.random.default_rng(5), SIDE**2
    row, column = np.divmod(np.arange(size), SIDE)
    return pd.DataFrame(
        {
            "x": 500_050.0 + 100 * column,
            "y": 50.0 + 100 * row,
            "code": [f"{k:03d}" for k in range(size)],
            "block": [f"{k:02d}" for k in row // 2 * 4 + column // 2],
            "height": rng.uniform(20, 90, size),
            "people": rng.uniform(1, 200, size),
            "soil": rng.choice(["clay", "sand"], size),
            "zinc": rng.normal(5, 1, size),
            "lead": rng.normal(3, 1, size),
            "cases": rng.poisson(6, size).astype(float),
            "trees": rng.integers(0, 9, size).astype(float),
            "share": rng.uniform(0.1, 0.9, size),
            "before": np.where(column < 6, 1.0, 2.0),
            "after": np.where((column < 6) & (rng.random(size) < 0.6), 1.0, 2.0),
        }
    )


def boxes(table, crs):
    half = [np.diff(np.unique(table[axis])).min() / 2 for axis in "xy"]
    shapes = shapely.box(table.x - half[0], table.y - half[1], table.x + half[0], table.y + half[1])
    return gpd.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=shapes, crs=crs)


def as_grid(table, crs):
    return sb.data.grid(table, crs=crs)


def as_points(table, crs):
    return sb.data.points(table, crs=crs)


def as_areas(table, crs):
    return sb.data.areas(boxes(table, crs), id="code")


def as_overlay(table, crs):
    blocks = boxes(table, crs)[["block", "geometry"]].dissolve("block", sort=False)
    blocks["cases"] = table.groupby("block")["cases"].agg(lambda part: part.to_numpy().sum())
    return sb.data.overlay(sb.data.areas(blocks), as_grid(table.drop(columns="cases"), crs))


def as_pattern(table, crs):
    window = boxes(table, crs).total_bounds[[0, 2, 1, 3]]
    found = table.loc[table["trees"] > 3, ["x", "y"]]
    return sb.data.pattern(found, tuple(window), as_grid(table, crs), crs=crs)


# By case: the reader, the response, and the factory given the data and a formula's right side.
m = sb.models
CASES = {
    "car_regression": (as_grid, "zinc", lambda d, t: m.car_regression(d, f"zinc ~ {t}")),
    "kriging": (as_points, "zinc", lambda d, t: m.kriging(d, f"zinc ~ {t}")),
    "cokriging": (as_points, "zinc", lambda d, t: m.cokriging(d, [f"zinc ~ {t}", "lead ~ 1"])),
    "glmm": (as_areas, "cases", lambda d, t: m.glmm(d, f"cases ~ {t}", field="icar")),
    "glmm_grid": (as_grid, "cases", lambda d, t: m.glmm(d, f"cases ~ {t}", field="icar")),
    "glmm_points": (as_points, "cases", lambda d, t: m.glmm(d, f"cases ~ {t}")),
    "joint": (
        as_areas,
        "cases",
        lambda d, t: m.joint(d, [f"cases ~ {t}", "lead ~ 1"], ["poisson", "gaussian"], "icar"),
    ),
    # The field within areas is drawn at random, so test_within.py compares its moments instead.
    "disaggregation": (as_overlay, "cases", lambda d, t: m.disaggregation(d, f"cases ~ {t}", None)),
    "two_stage": (
        as_overlay,
        "trees",
        lambda d, t: m.two_stage(d, f"cases ~ {t}", f"trees ~ cases + {t}", trials=8),
    ),
    "deforestation": (
        as_grid,
        "share",
        lambda d, t: m.deforestation(d, "share", "people", t.strip("`")),
    ),
    "transitions": (as_grid, "after", lambda d, t: m.transitions(d, "before", "after", t)),
    "point_process": (as_pattern, None, lambda d, t: m.point_process(d, f"~ {t}", quadrature=16)),
}
GRIDDED = [name for name, case in CASES.items() if case[0] not in (as_points, as_areas)]
FORMULAS = [name for name in CASES if name != "deforestation"]
RESPONSES = [name for name, case in CASES.items() if case[1]]
COUNTS = ["glmm", "glmm_grid", "glmm_points", "disaggregation", "two_stage"]
POINTS = ["kriging", "cokriging", "glmm_points"]


def over(names):
    return pytest.mark.parametrize("case", list(names))


def read(case, table=None, crs=UTM):
    return untouched(CASES[case][0]).copy() if table is None else CASES[case][0](table, crs)


@cache
def untouched(reader):
    return reader(survey(), UTM)


def specify(case, data=None, terms="height"):
    data = data if hasattr(data, "dims") else read(case, data)
    return CASES[case][2](data, terms)._specification


def changed(column, value, row=27):
    table = survey()
    table.loc[row, column] = value
    return table


def field_for(own, effect):
    """Values that belong to an area's id or a cell's place, whatever their order."""
    data = own.data
    if "area" in data.dims and effect.shape == (data.sizes["area"],):
        return np.sin(data["area"].values.astype(float))
    if "site" in data.dims or effect.shape != (SIDE**2,):
        return np.zeros(effect.shape)
    ranks = [data[axis].values.argsort().argsort() for axis in "yx"]
    return np.sin(np.add.outer(SIDE * ranks[0], ranks[1])).ravel()


def made_up(own):
    rng = np.random.default_rng(2)
    sets = [values_from(own, {}, rng)[0] for _ in range(3)]
    draws = {name: np.array([values[name] for values in sets]) for name in sets[0]}
    return draws | {effect.name: np.array([field_for(own, effect)] * 3) for effect in own.effects}


def predicted(own, new=None):
    """The mean and variance of the default target, from the south-west corner on."""
    draws = made_up(own)
    surface = own.surface(own.targets[0], own.data if new is None else lattice.prepare(new), draws)
    block = surface.block(slice(0, len(surface.rows)))
    x, y = np.round(space.coordinates(surface.rows, centroids=True), 6)
    table = pd.DataFrame({"mean": block.mean.mean(axis=0), "variance": block.variance.mean(axis=0)})
    assert np.isfinite(table).all(axis=None)
    assert len(table) < 3 or table["mean"].nunique() > 2
    return table.set_index([y, x]).sort_index()


@pytest.fixture(scope="module")
def known():
    return {}


@pytest.fixture
def clean(case, known):
    if case not in known:
        known[case] = predicted(specify(case))
    return known[case]


def assert_alike(first, second, rtol=1e-6):
    np.testing.assert_allclose(first, second, rtol=rtol, atol=1e-12)


def test_every_factory_has_a_case():
    assert set(CASES) >= set(KINDS)


@over(CASES)
def test_rows_in_another_order(case, clean):
    assert_alike(predicted(specify(case, survey().sample(frac=1, random_state=1))), clean)


@over(GRIDDED)
def test_axes_flipped_swapped_and_renamed_with_a_band(case, clean):
    data = read(case).isel(y=slice(None, None, -1)).transpose("x", "y", ...)
    data["height"] = data["height"].expand_dims(band=[1])
    assert_alike(predicted(specify(case, data.rename(y="northing", x="easting"))), clean)


@over(CASES)
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_covariates_in_other_units(case, factor, clean):
    table = survey().assign(height=lambda table: table.height * factor)
    assert_alike(predicted(specify(case, table)), clean)


@over(CASES)
def test_kilometres_for_metres(case, clean):
    table = survey().assign(x=lambda table: table.x / 1000, y=lambda table: table.y / 1000)
    found = predicted(specify(case, read(case, table, crs=None)))
    assert_alike(found["mean"], clean["mean"] * (1e6 if case == "point_process" else 1))


@over(name for name in CASES if name != "point_process")
def test_degrees_across_the_date_line(case, clean):
    """The same ground at the equator, where UTM shrinks distances by 0.04%."""
    table = survey()
    table["x"], table["y"] = 180 + (table.x - 500_400) / 111_275, table.y / 110_530
    if CASES[case][0] is as_points:
        table["x"] = (table.x + 180) % 360 - 180
    found = predicted(specify(case, read(case, table, "EPSG:4326")))
    found = found.set_index(
        [found.index.get_level_values(0), found.index.get_level_values(1) % 360]
    )
    assert_alike(found.sort_index(), clean, rtol=2e-3)


@over(CASES)
@pytest.mark.parametrize("name", ["área.m", "forest cover"])
def test_awkward_column_names(case, name, clean):
    table = survey().rename(columns={"height": name})
    assert_alike(predicted(specify(case, table, f"`{name}`" if " " in name else name)), clean)


@over(RESPONSES)
def test_a_missing_response_leaves_the_likelihood_and_is_predicted(case, clean):
    own = specify(case, changed(CASES[case][1], np.nan))
    assert len(own.labels) == len(specify(case).labels) - 1
    assert predicted(own).index.equals(clean.index)


@over(CASES)
def test_a_missing_covariate_is_counted_in_any_form_of_nodata(case, clean):
    data = read(case, changed("height", np.nan))
    filled = data["height"].fillna(-9999.0)
    found = []
    for layer in data["height"], filled.assign_attrs(_FillValue=-9999.0):
        with pytest.warns(sb.DataWarning) as caught:
            found.append(predicted(specify(case, data.assign(height=layer))))
        assert any(re.search(r"\b1 of \d+|1\.6%|1\.56%", str(w.message)) for w in caught)
    assert len(found[0]) == len(clean) - 1
    assert_alike(*found)


@over(CASES)
@pytest.mark.parametrize("value", [-9999.0, np.inf])
def test_undeclared_nodata_and_infinite_covariates(case, value):
    data = read(case)
    data["height"] = data["height"].where(data["height"] < data["height"].max())
    with pytest.raises(sb.DataError, match="'height'.*(infinite|nodata)"):
        specify(case, data.assign(height=data["height"].fillna(value)))


@over(RESPONSES)
def test_an_infinite_response(case):
    with pytest.raises(sb.DataError, match=f"'{CASES[case][1]}'.*inf"):
        specify(case, changed(CASES[case][1], np.inf))


@over(COUNTS)
@pytest.mark.parametrize(("value", "fault"), [(-100, "negative"), (2.5, "fractional")])
def test_counts_that_are_not_counts(case, value, fault):
    with pytest.raises(sb.DataError, match=f"'cases' is {fault} in 1 places: .*(27|05|500350)"):
        specify(case, changed("cases", value))


@over(CASES)
def test_a_misspelt_or_constant_column(case):
    with pytest.raises(sb.DataError, match="Did you mean 'height'"):
        specify(case, terms="hieght")
    with pytest.raises(sb.DataError, match="height.*(never varies|everywhere)"):
        specify(case, survey().assign(height=7.0))


@over(FORMULAS)
def test_collinear_columns_and_code_in_a_formula(case):
    data = read(case, survey().assign(feet=lambda table: table.height * 3.28))
    with pytest.raises(sb.DataError, match="'feet' is collinear with 'height'"):
        specify(case, data, "height + feet")
    with pytest.raises(sb.DataError, match="no function 'open'"):
        specify(case, data, "I(open('x'))")


@over(FORMULAS)
def test_an_unseen_category(case):
    own = specify(case, terms="soil")
    with pytest.raises(sb.DataError, match="never saw: 'cley'.*Did you mean 'clay'"):
        predicted(own, read(case, changed("soil", "cley")))


@over(CASES)
def test_a_place_does_not_depend_on_its_batch(case, clean):
    data = read(case)
    dim = next(dim for dim in ("y", "site", "area") if dim in data.dims)
    own, half = specify(case, data), data.sizes[dim] // 2
    parts = [predicted(own, data.isel({dim: part})) for part in (slice(half), slice(half, None))]
    assert_alike(pd.concat(parts).sort_index(), clean)


@over(CASES)
def test_new_data_in_another_crs(case, clean):
    shifted = pyproj.CRS("+proj=tmerc +lon_0=3 +k=0.9996 +x_0=0 +datum=WGS84")
    new = read(case, survey().assign(x=lambda table: table.x - 500_000), shifted)
    assert_alike(predicted(specify(case), new), clean, rtol=1e-5)


@over(name for name in CASES if name not in ("glmm", "joint", "transitions"))
def test_new_data_far_outside_the_fit(case):
    own, new = specify(case), read(case, survey().assign(y=lambda table: table.y + 50_000))
    with warnings.catch_warnings(action="error"), pytest.raises(sb.DataWarning, match="outside"):
        predicted(own, new)


@over(["car_regression", "deforestation", "glmm", "disaggregation"])
def test_an_island_is_kept_and_listed(case):
    table = survey()
    if case == "disaggregation":
        data = read(case).drop_sel(area=["01", "04", "05"])
    else:
        data = as_areas(table, UTM).drop_sel(area=["001", "008", "009"])
    own = specify(case, data)
    assert len(own.labels) == data.sizes["area"]
    assert any(
        re.search(r"Islands: 1 \('000?'", check.message) for check in own.checks(made_up(own))
    )


@over(POINTS)
def test_repeated_places_are_replicates(case):
    table = survey()
    again = table.iloc[[27]].assign(zinc=9.0, lead=1.0, cases=2.0)
    own = specify(case, pd.concat([table, again], ignore_index=True))
    assert len(own.scored[0].y) == SIDE**2 + 1
    assert len(predicted(own)) == SIDE**2 + 1


@over(["glmm", "glmm_grid", "glmm_points"])
def test_exposure_is_checked_and_carried_into_prediction(case):
    def exposed(data):
        return m.glmm(data, "cases ~ height", field=None, exposure="people")._specification

    data = read(case)
    own = exposed(data)
    doubled = predicted(own, data.assign(people=2 * data["people"]))
    assert_alike(doubled["mean"], 2 * predicted(own)["mean"])
    with pytest.raises(sb.DataError, match="'people' as its exposure"):
        predicted(own, data.drop_vars("people"))
    with pytest.raises(sb.DataError, match="'people' is zero"):
        exposed(read(case, changed("people", 0.0)))
