"""The Cox process on `bei`, against the Poisson model and spatstat's kppm; and its time by cells.

`bei [field]` fits the trees. `scale` fits one simulated pattern twice, the second time with ten
times the lattice nodes and counting cells. All use the default sampler.
"""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spatialbayes as sb
from benchmarks import measuring

ROOT = Path(__file__).parents[1]


def timed(name, make):
    """The fit, with the CPU seconds from the data to the end of its checks."""
    began = time.process_time()
    fit, _ = measuring.ours(name, make)
    return fit, time.process_time() - began


def bei(field="matern32"):
    folder, formula = measuring.DATA / "bei", "~ elev + grad"
    layers = {name: folder / f"{name}.tif" for name in ("elev", "grad")}
    data = sb.data.pattern(folder / "points.csv", (0, 1000, 0, 500), layers)
    poisson = timed("Poisson", lambda: sb.models.point_process(data, formula))[0].summary()
    fit, _ = timed("Cox", lambda: sb.models.point_process(data, formula, field=field))
    print(fit.summary().round(4).to_string(), fit.check(), sep="\n")
    print(f"Expected number: {fit.totals()['mean'].item():.0f}, of {data.sizes['point']} seen")
    peers = json.loads((ROOT / "tests/models/point_process/spatstat.json").read_text())
    ours, table = fit.summary().loc[poisson.index], {}
    for name, peer in {"kppm": peers["bei_cox"], "quasi": peers["bei_cox_quasi"]}.items():
        table[f"gap in {name}'s errors"] = (ours["mean"] - peer["coef"]) / peer["se"]
        table[f"{name}'s over Poisson's"] = peer["se"] / poisson["sd"]
    table |= {
        "sd over Poisson's": ours["sd"] / poisson["sd"],
        "Poisson estimator's, under our fit": poisson_estimator_sd(fit) / poisson["sd"],
    }
    print(pd.DataFrame(table).round(2).to_string())


def poisson_estimator_sd(fit, count=300):
    """What kppm's errors measure: the sandwich of the Poisson score, here at our median field."""
    own, table = fit._specification, fit.summary()["median"]
    pseudo, cells, rng = own.tiles.owner, own.cells, np.random.default_rng(0)
    coef = own.trend.coefficients.to_user @ pseudo.centre
    mean, effect = cells.exposure * np.exp(cells.matrix @ coef), own.effects[0]
    loadings, scores = effect.loadings(np.arange(len(mean))), []
    for _ in range(count):
        field = loadings @ effect.draw(table, rng) - table["field_sd"] ** 2 / 2
        scores.append((rng.poisson(mean * np.exp(field)) - mean) @ cells.matrix)
    return np.linalg.solve((cells.matrix.T * mean) @ cells.matrix, np.transpose(scores)).std(axis=1)


def scale():
    blank = sb.data.pattern(np.array([[0.5, 0.5]]), (0, 1, 0, 1))
    source = sb.models.point_process(blank, "~ x", field="matern32", spacing=0.02)
    data = sb.simulate(source, {"coef": [6.0, 1.0], "field_sd": 1.0, "lengthscale": 0.08}, seed=1)
    sb.fit(source, 10, 10, 1, progress=False)  # loads the kernels
    found = []
    for spacing, across in ((0.02, 96), (0.02 / 10**0.5, 304)):
        options = {"field": "matern32", "spacing": spacing, "quadrature": across}
        fit, seconds = timed("Cox", partial(sb.models.point_process, data, "~ x", **options))
        own = fit._specification
        found.append((own.effects[0].field.size, len(own.cells.counts), seconds))
    print(pd.DataFrame(found, columns=["nodes", "cells", "CPU seconds"]).round())
    print("Ratios", np.divide(found[1], found[0]).round(1), f"{measuring.peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.FitWarning)  # the checks are printed
    {"bei": bei, "scale": scale}[sys.argv[1]](*sys.argv[2:])
