"""Prediction on dask-backed grids, and its way to a file. The fits are the saved fixtures."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import dask
import numpy as np
import pytest
import rasterio
import support
import xarray as xr

import spatialbayes as sb
from spatialbayes.inference import prediction
from spatialbayes.inference.parallel import lazy_grids

FIXTURES = Path(__file__).parents[2] / "fixtures" / "v1"
CELLWISE = ["car_regression", "cokriging", "deforestation", "glmm_points", "point_process"]


@cache
def saved(name):
    return sb.load(FIXTURES / f"{name}.nc")


def grid_for(name, shape=(7, 5)):
    """Simulated covariates within the fit's extent, with a corner of nodata."""
    data, rng = saved(name).data, np.random.default_rng(1)
    axes = {
        dim: np.linspace(data[dim].values.min(), data[dim].values.max(), size + 2)[1:-1]
        for dim, size in zip("yx", shape, strict=True)
    }
    layers = {"spare": rng.random(shape)} | {
        n: rng.choice(data[n].values[np.isfinite(data[n].values)], shape).astype(float)
        for n in saved(name)._specification.covariates
        if n in data
    }
    for values in layers.values():
        values[:3, :2] = np.nan
    grid = xr.Dataset({n: (("y", "x"), values) for n, values in layers.items()}, axes)
    return grid.rio.write_crs(data["x"].rio.crs) if data["x"].rio.crs else grid


def unread():
    return dask.config.set(scheduler=lambda *_, **__: pytest.fail("a chunk was computed"))


def assert_same(lazy, eager):
    assert eager["mean"].notnull().any()
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-10)
    assert (lazy.attrs, lazy.rio.crs) == (eager.attrs, eager.rio.crs)


@pytest.mark.filterwarnings("ignore:.*lie outside")
@pytest.mark.parametrize("name", CELLWISE)
def test_a_lazy_prediction_equals_the_eager_one(name):
    fit, new = saved(name), grid_for(name)
    # Among the first chunks are a blank one and a single cell.
    cases = zip(fit._specification.targets, [{"y": 3, "x": 2}, {"y": 6}], strict=False)
    for target, chunks in cases:
        with unread():
            lazy = fit.predict(new.chunk(chunks), target=target, exceed=2.0, seed=3)
        assert all(layer.chunks for layer in lazy.values())
        assert_same(lazy, fit.predict(new, target=target, exceed=2.0, seed=3))


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_any_layout_and_mixture_of_chunks_is_kept(monkeypatch):
    monkeypatch.setattr(lazy_grids, "MOST_VALUES", 20)
    fit, new = saved("deforestation"), grid_for("deforestation")
    new["people"] = new["people"] * xr.DataArray([1.0, 2.0], {"year": [1990, 2000]})
    new = new.rename(y="northing", x="easting").transpose("easting", ...)
    mixed = new.assign(people=new["people"].chunk(year=1), spare=new["spare"].chunk(easting=2))
    lazy = fit.predict(mixed, scale="link")
    assert np.prod(lazy["mean"].data.chunksize) <= 20
    assert_same(lazy, fit.predict(new, scale="link"))


@pytest.mark.parametrize("name", ["disaggregation", "two_stage", "transitions", "car_regression"])
def test_what_depends_on_the_whole_map_is_computed_whole(name):
    fit, draws = saved(name), 3 * (name == "car_regression")
    with pytest.warns(sb.DataWarning, match="Joint draws" if draws else "needs the whole map"):
        result = fit.predict(fit.data.chunk(y=2, x=3), draws=draws)
    xr.testing.assert_identical(result, fit.predict(fit.data, draws=draws))


def test_a_grid_of_the_wrong_form_is_refused_before_any_chunk_is_read():
    fit, new = saved("car_regression"), grid_for("car_regression").chunk(y=3)
    with unread():
        for bad, options, message in [
            (new.rename(col="cols"), {}, "no column or layer 'col'"),
            (new.rio.write_crs("EPSG:32633"), {}, "CRS"),
            (new, {"target": "trnd"}, "Did you mean 'trend'"),
        ]:
            with pytest.raises(sb.DataError, match=message):
                fit.predict(bad, **options)


def test_a_warning_comes_with_its_chunk():
    new = grid_for("car_regression")
    new["col"][6, 4] = np.nan
    lazy = saved("car_regression").predict(new.chunk(y=3))
    with pytest.warns(sb.DataWarning, match="In one chunk: 1 of 5 cells lack a covariate"):
        assert np.isnan(lazy["mean"].values[6, 4])


@pytest.mark.parametrize("name", ["car_regression", "cokriging", "deforestation", "kriging"])
def test_normal_observations_are_drawn_as_they_would_be_one_by_one(name, monkeypatch):
    fit = saved(name)
    together = fit.predict(seed=4)
    monkeypatch.setattr(prediction, "_IN_CACHE", 1)
    monkeypatch.setattr(fit._specification, "normals", lambda *_: None)
    xr.testing.assert_allclose(together, fit.predict(seed=4), rtol=1e-12)


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), np.r_[300:530, 0:290]])
def test_streamed_files_hold_what_eager_ones_do(rows, tmp_path, rng):
    layer = support.layer(rng.random((530, 9)), 30.0, (5e5, 4e6), "EPSG:32633").isel(y=rows)
    eager = xr.Dataset({"mean": layer, "same": layer, "sd": layer.where(layer > 0.2)})
    for name, result in {"eager": eager, "lazy": eager.chunk(y=(7, 300, len(layer) - 307))}.items():
        sb.export(result, tmp_path / f"{name}.tif")
        sb.export(result, tmp_path / "both.zarr")  # the second replaces the first
        with xr.open_zarr(tmp_path / "both.zarr") as stored:
            xr.testing.assert_identical(stored, eager)
            assert stored.rio.crs == "EPSG:32633"
    with rasterio.open(tmp_path / "eager.tif") as a, rasterio.open(tmp_path / "lazy.tif") as b:
        np.testing.assert_array_equal(a.read(), b.read())
        assert (a.transform, a.crs, a.descriptions) == (b.transform, b.crs, b.descriptions)


@pytest.mark.parametrize("name", ["glmm", "kriging", "disaggregation"])
def test_areas_and_points_go_to_zarr(name, tmp_path):
    result = saved(name).predict(target=saved(name)._specification.targets[-1], draws=2)
    sb.export(result, tmp_path / "result.zarr")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.zarr", engine="zarr"), result)


@pytest.mark.parametrize("ending", ["tif", "zarr"])
def test_a_bad_value_in_a_late_chunk_leaves_the_old_file_whole(ending, tmp_path):
    fit, new, path = saved("car_regression"), grid_for("car_regression"), tmp_path / f"a.{ending}"

    def contents():
        return {file: file.is_file() and file.read_bytes() for file in tmp_path.rglob("*")}

    sb.export(fit.predict(new.chunk(y=3)), path)
    before = contents()
    new["col"][6, 4] = -9999
    with pytest.raises(sb.DataError, match="looks like a nodata value"):
        sb.export(fit.predict(new.chunk(y=3)), path)
    assert contents() == before


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(sb.DataError, match="not a Zarr store"):
        sb.export(saved("kriging").predict(), tmp_path / "mine.zarr")


WITHOUT_DASK = """
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import PathFinder

class Without(PathFinder):
    @classmethod
    def find_spec(cls, name, *where):
        absent = name in ("dask", "distributed", "zarr")
        return None if absent else super().find_spec(name, *where)

sys.meta_path[sys.meta_path.index(PathFinder)] = Without
import spatialbayes as sb
assert "xarray" not in sys.modules
[getattr(sb, name) for name in sb.__all__]
fit = sb.load(sys.argv[1])
result = fit.predict(fit.data)
sb.export(result, "map.tif")
with ThreadPoolExecutor(2) as pool:
    print(sb.fit_all({"a": fit.model}, 10, 30, 1, seed=1, executor=pool))
sb.export(result, "map.zarr")
"""


def test_all_but_zarr_runs_without_the_extra(tmp_path):
    command = [sys.executable, "-c", WITHOUT_DASK, FIXTURES / "car_regression.nc"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "DataError: Writing .zarr needs the zarr package" in done.stderr, done.stderr
    assert "<Fit of car_regression: 1 x 10 draws>" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]
