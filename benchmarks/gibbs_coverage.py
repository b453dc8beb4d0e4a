"""How often 90% intervals hold the true interaction, on 200 simulated patterns of each kind.

Name kinds to run only those. The unadjusted posterior is the adjusted one with its adjustment
undone, which is exact but for the weak prior.
"""

import sys

import numpy as np
import pandas as pd

import spatialbayes as sb
from spatialbayes.inference.nuts import sampling
from spatialbayes.inference.nuts.compilation import compile_model

PATTERNS, AT_ONCE = 200, 50
# The interaction, log beta and log gamma, on the unit square.
CASES = {
    "strauss": (sb.patterns.Strauss(0.04), np.log(500), np.log(0.5)),
    "geyer": (sb.patterns.Geyer(0.03, 2), np.log(120), np.log(1.5)),
    "area": (sb.patterns.AreaInteraction(0.02), np.log(180), np.log(4)),
}


def main(name):
    interaction, level, strength = CASES[name]
    blank = sb.data.pattern(pd.DataFrame({"x": [0.5], "y": [0.5]}), (0, 1, 0, 1))
    source, rows = sb.models.point_process(blank, "~ 1", interaction), []
    for first in range(0, PATTERNS, AT_ONCE):
        seeds = range(first, first + AT_ONCE)
        patterns = [
            sb.simulate(source, {"coef": [level], "interaction": strength}, s) for s in seeds
        ]
        models = [sb.models.point_process(data, "~ 1", interaction) for data in patterns]
        for seed, model in zip(seeds, models, strict=True):
            settings = sampling.settings_for(model, 500, 2) | {"tune": 150}
            fit = sampling.sample(model, compile_model(model), settings, seed, cores=1, retry=False)
            own = fit._specification
            draws, centre = own.standard(fit._draws), own.pseudo.centre
            raw = centre + (draws - centre) @ own.pseudo.adjustment.matrix.T
            held = [
                np.prod(np.quantile(d[:, -1], [0.05, 0.95]) - strength) < 0 for d in (draws, raw)
            ]
            rows.append([*held, len(own.pattern.xy), own.pseudo.adjustment.reliable])
        adjusted, unadjusted, points, reliable = np.mean(rows, axis=0)
        print(
            f"{name}: {len(rows)} patterns of {points:.0f} points on average; coverage "
            f"{adjusted:.1%}, unadjusted {unadjusted:.1%}; {reliable:.1%} pass the curvature check",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        main(name)
