"""The Cox process on `bei`, against the Poisson model and spatstat's kppm; and its time by cells.

`bei [field cores draws chains]` fits at the defaults. `scale [spacing draws]` fits one simulated
pattern with ten times the lattice nodes and counting cells of another fit, by one chain each.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatialbayes as sb

ROOT = Path(__file__).parents[1]


def timed(make, **settings):
    """The fit, with the CPU seconds from the data to the end of its checks."""
    began, clock = time.process_time(), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.FitWarning)
        fit = sb.fit(make(), seed=1, progress=False, **settings)
    seconds, own = time.process_time() - began, fit._specification
    print(
        f"{seconds:.0f} CPU seconds ({fit._record['cpu_seconds']:.0f} sampling), "
        f"{time.perf_counter() - clock:.0f} on the clock; "
        f"{float(fit.idata['sample_stats']['n_steps'].mean()):.0f} steps a draw; "
        f"{sum(effect.field.size for effect in own.effects):,} nodes; {own.arguments}"
    )
    return fit, seconds


def bei(field="matern32", cores=1, draws=1000, chains=4):
    folder = ROOT.parent / "shared" / "data" / "bei"
    layers = {name: folder / f"{name}.tif" for name in ("elev", "grad")}
    data = sb.data.pattern(folder / "points.csv", (0, 1000, 0, 500), layers)
    poisson = timed(lambda: sb.models.point_process(data, "~ elev + grad"), cores=1)[0].summary()
    fit, _ = timed(
        lambda: sb.models.point_process(data, "~ elev + grad", field=field),
        cores=int(cores),
        draws=int(draws),
        chains=int(chains),
    )
    print(fit.summary().round(4).to_string(), fit.check(), sep="\n")
    print(f"Expected number: {fit.totals()['mean'].item():.0f}, of {data.sizes['point']} seen")
    peer = json.loads((ROOT / "tests/models/point_process/spatstat.json").read_text())["bei_cox"]
    ours, errors = fit.summary().loc[poisson.index], np.array(peer["se"])
    table = {
        "gap in kppm's errors": (ours["mean"] - peer["coef"]) / errors,
        "sd over Poisson's": ours["sd"] / poisson["sd"],
        "kppm's over Poisson's": errors / poisson["sd"],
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


def scale(spacing=0.02, draws=250):
    blank = sb.data.pattern(np.array([[0.5, 0.5]]), (0, 1, 0, 1))
    source = sb.models.point_process(blank, "~ x", field="matern32", spacing=0.02)
    data = sb.simulate(source, {"coef": [6.0, 1.0], "field_sd": 1.0, "lengthscale": 0.08}, seed=1)
    found = []
    for own in (float(spacing), float(spacing), float(spacing) / 10**0.5):  # the first compiles
        options = {"field": "matern32", "spacing": own}
        fit, seconds = timed(
            lambda options=options: sb.models.point_process(data, "~ x", **options),
            chains=1,
            draws=int(draws) if found else 20,
        )
        cells, ess = len(fit._specification.cells.counts), fit.summary()["ess_bulk"].min()
        found.append((cells, seconds, ess))
    cells, seconds, ess = np.divide(found[2], found[1])
    print(
        f"{found[1][0]:,} and {found[2][0]:,} cells; least ESS {found[1][2]:.0f}, {found[2][2]:.0f}"
    )
    print(f"{cells:.1f} times the cells: {seconds:.1f} times the time, {seconds / ess:.1f} per ESS")


if __name__ == "__main__":
    {"bei": bei, "scale": scale}[sys.argv[1]](*sys.argv[2:])
