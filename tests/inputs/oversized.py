"""Tries jobs past each size limit under a memory cap, and prints what each raised as JSON."""

import gzip
import json
import re
import resource
import sys
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from affine import Affine

import spatialbayes as sb
from spatialbayes.formula.designs import Design
from spatialbayes.formula.syntax import Formula
from spatialbayes.inference.nuts import sampling
from spatialbayes.models.base import SpatialModel

HEADROOM = 1_000_000_000  # bytes, beyond what the imports took
folder, rng, m = Path(sys.argv[1]), np.random.default_rng(0), sb.models


def sites(count):
    table = pd.DataFrame(rng.uniform(0, 1000, (count, 4)), columns=["x", "y", "z", "w"])
    return sb.data.points(table.assign(n=rng.poisson(3, count), id=np.arange(count)))


def cells(side, **layers):
    coords = {"y": np.arange(side), "x": np.arange(side)}
    return xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()}, coords)


def sparse_raster():
    profile = {"width": 60_000, "height": 60_000, "count": 1, "dtype": "uint8", "tiled": True}
    place = Affine(30, 0, 0, 0, -30, 0)
    rasterio.open(folder / "a.tif", "w", transform=place, sparse_ok=True, **profile).close()
    return sb.data.raster(folder / "a.tif")


def packed_table():
    (folder / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2_500_000) * 200)
    return sb.data.points(folder / "a.csv.gz")


def design(terms, count=50_000):
    table = dict.fromkeys("abcdefghijklmnopqrstuvwxy", np.arange(float(count)))
    formula = Formula(f"z ~ {terms}", [*table, "z"])
    return Design(formula, {name: table[name] for name in formula.covariates}, count, str)


def stored_draws():
    model = m.glmm(cells(5, n=rng.poisson(3, (5, 5))), "n ~ 1")
    return sampling.settings_for(model, draws=10**8, chains=4)


def changes(side, classes):
    first, second = rng.integers(classes, size=(2, side, side), dtype=np.int8)
    return m.transitions(cells(side, a=first, b=second), "a", "b")


def trees(**options):
    return sb.data.pattern(sites(40).to_dataframe(), (0, 1000, 0, 1000), **options)


diagonal = np.arange(30_000)
JOBS = {
    "table": packed_table,
    "raster": sparse_raster,
    "lazy grid": lambda: m.glmm(cells(50_000, n=dask.array.ones((50_000,) * 2)), "n ~ 1"),
    "diagonal cells": lambda: sb.data.grid(pd.DataFrame(dict.fromkeys("xyz", diagonal))),
    "stray cell": lambda: sb.data.grid(pd.DataFrame(dict.fromkeys("xyz", (0, 1, 10**9)))),
    "coarsen": lambda: sb.data.coarsen(cells(4, a=np.ones((4, 4)))["a"], 10**5),
    "poly": lambda: design("poly(a, 40000)"),
    "spline": lambda: design("bs(a, df=40000)"),
    "knots": lambda: design("s(a, k=40000)"),
    "categories": lambda: design("C(a)"),
    "crossed": lambda: design("*".join("abcdefghijklmnopqrstuvwxy")),
    "entries": lambda: design("poly(a, 40):poly(b, 40)", 500_000),
    "kriging": lambda: m.kriging(sites(30_000), "z ~ 1", neighbours=None),
    "cokriging": lambda: m.cokriging(sites(15_000), ["z ~ 1", "w ~ 1"], neighbours=None),
    "latent": lambda: m.glmm(sites(30_000), "n ~ 1", neighbours=None),
    "neighbours": lambda: m.kriging(sites(30_000), "z ~ 1", neighbours=20_000),
    "responses": lambda: m.cokriging(sites(20), ["z ~ 1"] * 6),
    "draws": stored_draws,
    "transitions": lambda: changes(1420, 2),
    "classes": lambda: changes(40, 100),
    "types": lambda: trees(mark="id"),
    "quadrature": lambda: m.point_process(trees(), quadrature=100_000),
}

SpatialModel.__init__ = lambda model, own: vars(model).update(_specification=own)  # no graph
used = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
resource.setrlimit(resource.RLIMIT_DATA, (used + HEADROOM,) * 2)
JOBS["the cap itself"] = lambda: np.ones(HEADROOM // 4)
raised = {}
for name, job in JOBS.items():
    try:
        job()
    except Exception as error:
        raised[name] = f"{type(error).__name__}: {error}"
print(json.dumps(raised))
