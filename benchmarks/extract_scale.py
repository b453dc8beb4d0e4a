"""Time and peak memory of `extract` for 100,000 points on a 20,000 x 20,000 GeoTIFF.

python benchmarks/extract_scale.py [--strips]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from rasterio.windows import Window

import spatialbayes as sb

SIDE, POINTS, MOST_BYTES = 20_000, 100_000, 1e9
PLACE = Affine(10, 0, 400_000, 0, -10, 5_000_000)


def write(path: Path, tiled: bool) -> None:
    """Each cell holds its row plus its column."""
    form = {"tiled": tiled, "compress": "zstd", "zstd_level": 1, "predictor": 2}
    with (
        rasterio.Env(GDAL_CACHEMAX=64 << 20),
        rasterio.open(path, "w", "GTiff", SIDE, SIDE, 1, 32633, PLACE, "int32", **form) as file,
    ):
        for start in range(0, SIDE, 256):
            rows = np.arange(start, min(start + 256, SIDE), dtype="int32")
            values = rows[:, None] + np.arange(SIDE, dtype="int32")
            file.write(values, 1, window=Window(0, start, SIDE, len(rows)))


def main() -> None:
    across, rows = np.random.default_rng(0).integers(0, SIDE, (2, POINTS))
    x, y = PLACE * (across + 0.5, rows + 0.5)
    points = sb.data.points(pd.DataFrame({"x": x, "y": y}), crs=32633)
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "large.tif", "--strips" not in sys.argv)
        start = time.perf_counter()
        found = sb.data.extract(points, {"value": path})
        seconds = time.perf_counter() - start
    np.testing.assert_array_equal(found["value"], rows + across)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"{seconds:.1f} s; peak memory of the whole process {peak / 1e6:.0f} MB")
    sys.exit(peak > MOST_BYTES)


if __name__ == "__main__":
    main()
