"""From a simulated six-band scene on disk to a point pattern: time and peak memory.

python -m benchmarks.unmixing_scale [SIDE] [--stream]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from rasterio.windows import Window
from scipy.spatial import KDTree

import spatialbayes as sb
from spatialbayes.data.pattern.point_pattern import Pattern

# Shade, vegetation and soil, as reflectance times 10,000.
SPECTRA = np.array(
    [
        [300, 250, 200, 200, 150, 120],
        [450, 800, 450, 5000, 2000, 800],
        [1400, 2000, 2700, 3300, 4600, 4000],
    ]
)
NOISE, SPACING, ROWS = 25, 100, 256
PLACE = Affine(30, 0, 400_000, 0, -30, 9_100_000)


def landings(side):
    """Top-left rows and columns of 2 x 2 patches, one in each square of a coarse grid."""
    corners = SPACING * np.argwhere(np.ones((side // SPACING,) * 2))
    return corners + np.random.default_rng(0).integers(2, SPACING - 4, corners.shape)


def fractions(rows, side):
    """Forest with fields and lakes, and whether each pixel is on the tilted scene."""
    y, x = rows[:, None].astype(np.float32), np.arange(side, dtype=np.float32)
    land = np.sin(x / 97 + 2 * np.sin(y / 211)) * np.sin(y / 83 + 2 * np.sin(x / 173))
    soil, water = np.clip((land - 0.7) * 20, 0, 1), np.clip((-land - 0.85) * 20, 0, 1)
    shadow = np.clip(0.2 + 0.25 * np.sin(x / 13) * np.sin(y / 17), 0, 1)
    for row, column in landings(side):
        if rows[0] - 1 <= row <= rows[-1]:
            patch = soil[max(row - rows[0], 0) : row - rows[0] + 2, column : column + 2]
            patch[:] = np.maximum(patch, 0.6)
    green = (1 - soil) * (1 - shadow) * (1 - water)
    soil *= 1 - water
    u, v = x / side - 0.5, y / side - 0.5
    inside = (abs(u + 0.14 * v) < 0.44) & (abs(v - 0.14 * u) < 0.44)
    return np.stack([1 - green - soil, green, soil]), inside


def write_scene(path, side):
    rng = np.random.default_rng(1)
    shape = {"height": side, "width": side, "count": 6, "dtype": "uint16", "tiled": True}
    with rasterio.open(path, "w", "GTiff", **shape, crs="EPSG:32720", transform=PLACE) as file:
        for start in range(0, side, ROWS):
            rows = np.arange(start, min(start + ROWS, side))
            shares, inside = fractions(rows, side)
            values = np.tensordot(SPECTRA.T.astype(np.float32), shares, 1)
            values += NOISE * rng.standard_normal(values.shape, np.float32)
            stored = (values.round().clip(1) * inside).astype(np.uint16)
            file.write(stored, window=Window(0, start, side, len(rows)))


def peak_gigabytes():
    """ru_maxrss would start from the peak of the process that wrote the scene."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def chain(scene, side, stream):
    def step(name, function, *args, **options):
        wall, cpu = time.perf_counter(), time.process_time()
        result = function(*args, **options)
        print(
            f"{name}: {time.perf_counter() - wall:.1f} s wall, {time.process_time() - cpu:.1f} CPU "
            f"s, peak memory so far {peak_gigabytes():.2f} GB",
            flush=True,
        )
        return result

    tools, path = sb.landcover, scene.with_name("fractions.tif") if stream else None
    pure = step("endmembers", tools.endmembers, scene, red=3, infrared=4, background=0)
    shares = step("unmix", tools.unmix, scene, pure, background=0, path=path)
    found = step("detect", tools.detect, shares["soil"], shares["vegetation"] > 0.4)
    area = step("affected_area", tools.affected_area, found, 200)

    rows = np.arange(side // 2, side // 2 + 100)
    error = shares["soil"][rows].values - fractions(rows, side)[0][2]
    print(f"largest error of an endmember: {abs(pure.to_numpy() - SPECTRA).max():.0f}")
    print(f"RMS error of soil in the middle 100 rows: {np.sqrt(np.nanmean(error**2)):.4f}")
    pattern = Pattern.of(found)
    planted = (PLACE.c, PLACE.f) + (PLACE.a, PLACE.e) * (landings(side) + 1)[:, ::-1]
    searched = planted[shapely.contains_xy(pattern.window.shape, *planted.T)]
    hits = np.sum(KDTree(pattern.xy).query(searched)[0] < 30)
    print(f"{len(pattern.xy)} points; {hits} of the {len(searched)} planted in the window found")
    print(f"window {pattern.window.area / 1e4:.0f} ha, affected {area['extent'].sum():.0f} ha")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", nargs="?", type=int, default=7000)
    parser.add_argument("--stream", action="store_true", help="write the fractions to a GeoTIFF")
    parser.add_argument("--scene", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.scene:
        chain(given.scene, given.side, given.stream)
    else:
        with tempfile.TemporaryDirectory() as folder:
            scene = Path(folder) / "simulated.tif"
            write_scene(scene, given.side)
            again = [sys.executable, "-m", "benchmarks.unmixing_scale", *sys.argv[1:]]
            subprocess.run([*again, "--scene", scene], check=True)
