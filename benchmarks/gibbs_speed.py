"""Area interaction against spatstat's ppm, a profile's memory, and 100,000 points.

It needs R with spatstat. Each part runs in its own process, for its own peak memory.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import spatialbayes as sb
from benchmarks.measuring import ours, peak_gigabytes

SIDE, RADIUS, CELLS = 200.0, 2.0, 256  # km, as in the thesis's logging sites of 2009
PPM = """
suppressMessages(library(spatstat))
table <- read.csv("{path}")
X <- ppp(table$x, table$y, c(0, {side}), c(0, {side}))
seconds <- system.time(fit <- ppm(X ~ 1, AreaInter({radius}), rbord = 2 * {radius}, nd = {cells}))
cat(seconds[["elapsed"]], coef(fit))
"""


def simulated(interaction, side, level, strength):
    blank = sb.data.pattern(pd.DataFrame({"x": [side / 2], "y": [side / 2]}), (0, side, 0, side))
    model = sb.models.point_process(blank, "~ 1", interaction, quadrature=8)
    return sb.simulate(model, {"coef": [level], "interaction": strength}, seed=1)


def logging_sites():
    data = simulated(sb.patterns.AreaInteraction(RADIUS), SIDE, np.log(0.021), 2.0)
    assert data.sizes["point"] >= 2301, data.sizes
    return data.isel(point=np.random.default_rng(0).permutation(data.sizes["point"])[:2301])


def against_ppm():
    data, interaction = logging_sites(), sb.patterns.AreaInteraction(RADIUS)
    for _ in range(2):  # the first loads the compiled kernels
        began = time.perf_counter()
        found = sb.mle(sb.models.point_process(data, "~ 1", interaction, quadrature=CELLS))
        own = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "points.csv"
        pd.DataFrame({"x": data["point_x"], "y": data["point_y"]}).to_csv(path)
        script = PPM.format(path=path, side=SIDE, radius=RADIUS, cells=CELLS)
        output = subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
    theirs, *coef = map(float, output.split())
    print(f"ours {own:.2f} s, {found.params.to_numpy().round(3)}")
    print(f"ppm {theirs:.2f} s, {np.round(coef, 3)}: {theirs / own:.1f} times as long")


def profile():
    data, began = logging_sites(), time.perf_counter()
    candidates = [sb.patterns.AreaInteraction(r) for r in range(1, 11)]
    table = sb.patterns.profile(data, "~ 1", candidates)
    print(f"{table.index[0]} in {time.perf_counter() - began:.0f} s, {peak_gigabytes():.2f} GB")


def large():
    interaction = sb.patterns.Geyer(0.5, 2)
    data = simulated(interaction, 360.0, np.log(0.5), np.log(1.4))
    fit, _ = ours(
        f"{data.sizes['point']} points", lambda: sb.models.point_process(data, "~ x", interaction)
    )
    print(fit.summary().round(4).to_string(), fit.check()["quadrature"], sep="\n")
    print(f"true interaction {np.log(1.4):.4f}, {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (against_ppm, profile, large)}
    if sys.argv[1:]:
        parts[sys.argv[1]]()
    else:
        for name in parts:
            subprocess.run([sys.executable, "-m", "benchmarks.gibbs_speed", name], check=True)
