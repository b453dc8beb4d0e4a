"""Memory and speed-up of a lazy prediction on a large simulated grid, streamed to a file.

The model is a Gaussian ``glmm`` with an ICAR field and two covariates, fitted to 40 x 40 simulated
cells with 4 x 100 draws. It predicts a new observation on a finer grid of the same ground.

Memory is the largest sum, sampled twice a second, of the resident sets of this process, which
holds the scheduler and writes the file, and all its descendants. Shared libraries thus count once
per process. The fit is made beforehand, in a process of its own that is not counted. Times run from
``fit.predict`` to the finished file, after the workers have started and imported the library.

    python -m benchmarks.prediction_scale [--cells 10000000] [--format tif]
"""

import argparse
import importlib
import multiprocessing
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import rioxarray
import xarray as xr
from distributed import Client, LocalCluster

import spatialbayes as sb

EXTENT, FITTED, CHAINS, DRAWS, CHUNK = 100_000.0, 40, 4, 100, 512
MOST_GIGABYTES, LEAST_SPEED_UP = 2.0, 1.6


def landscape(side):
    """Simulated covariates, as dask arrays."""
    centres, rng = (np.arange(side) + 0.5) * EXTENT / side, da.random.default_rng(1)
    along = da.from_array(centres / EXTENT, min(CHUNK, -(-side // 4)))
    hills = 800 + 300 * da.sin(9 * along)[:, None] * da.cos(7 * along)[None, :]
    layers = {
        "elevation": hills + rng.normal(0, 40, hills.shape, chunks=hills.chunks),
        "wetness": rng.random(hills.shape, chunks=hills.chunks),
    }
    grid = xr.Dataset(
        {name: (("y", "x"), values) for name, values in layers.items()},
        {"y": 5e6 - centres, "x": 4e5 + centres},
    )
    return grid.rio.write_crs("EPSG:32633")


def save_fit(path):
    data, rng = landscape(FITTED).compute(), np.random.default_rng(2)
    field = np.sin(data["y"] / 9000) * np.cos(data["x"] / 13000)
    data["biomass"] = 9 - 0.004 * data["elevation"] + 2 * data["wetness"] + field
    data["biomass"] += rng.normal(0, 0.5, field.shape)
    model = sb.models.glmm(data, "biomass ~ elevation + wetness", "gaussian", field="icar")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.FitWarning)  # so few draws fall short of the ESS check
        sb.fit(model, draws=DRAWS, chains=CHAINS, seed=1, progress=False).save(path)


@contextmanager
def sampled_gigabytes():
    samples, done, own = [], threading.Event(), psutil.Process()

    def watch():
        while not done.wait(0.5):
            with suppress(psutil.NoSuchProcess):
                family = [own, *own.children(recursive=True)]
                samples.append(sum(process.memory_info().rss for process in family) / 1e9)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def import_library():
    importlib.import_module("spatialbayes.fitting.fits")


def measure(fit, new, workers, path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        sampled_gigabytes() as samples,
        LocalCluster(n_workers=workers, local_directory=str(path.parent), **options) as cluster,
        Client(cluster) as client,
    ):
        client.run(import_library)
        began = time.perf_counter()
        sb.export(fit.predict(new), path)
        seconds = time.perf_counter() - began
    print(f"{workers} worker(s): {seconds:.1f} s, at most {max(samples):.2f} GB", flush=True)
    return seconds, max(samples)


def verify(fit, new, path):
    """The file's last corner must hold the eager prediction."""
    corner = {"y": slice(-50, None), "x": slice(-50, None)}
    eager = fit.predict(new.isel(corner).compute()).to_dataarray()
    tif = path.suffix == ".tif"
    with rioxarray.open_rasterio(path) if tif else xr.open_zarr(path) as file:
        stored = file if tif else file[list(eager["variable"].values)].to_dataarray()
        np.testing.assert_allclose(stored.isel(corner).values, eager.values, rtol=1e-10)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=10_000_000)
    parser.add_argument("--format", choices=["tif", "zarr"], default="tif")
    arguments = parser.parse_args()
    side = int(np.ceil(arguments.cells**0.5))
    print(f"Gaussian ICAR glmm, {CHAINS * DRAWS} draws, {side**2:,} simulated cells", flush=True)
    with tempfile.TemporaryDirectory() as name:
        saved, path = Path(name) / "fit.nc", Path(name) / f"map.{arguments.format}"
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(save_fit, [saved])
        fit, new, results = sb.load(saved), landscape(side), []
        for workers in (2, 1):
            results.append(measure(fit, new, workers, path))
            verify(fit, new, path)
    (two, one), peaks = zip(*results, strict=True)
    print(f"Peak memory {max(peaks):.2f} GB (target: at most {MOST_GIGABYTES})")
    print(f"Speed-up {one / two:.2f} (target: at least {LEAST_SPEED_UP})")


if __name__ == "__main__":
    main()
