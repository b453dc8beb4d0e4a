"""How often 90% intervals hold the truth, for a hybrid and for eight patterns in one model.

Name cases to run only those. Each has 200 simulations on the unit square, at the default priors,
and none is dropped. A fit is one chain of 600 draws.
"""

import sys
import time

import numpy as np
import pandas as pd

import spatialbayes as sb
from spatialbayes.inference.nuts import sampling
from spatialbayes.inference.nuts.compilation import compile_model
from spatialbayes.inference.simulation import values_from
from spatialbayes.patterns import Geyer, Hybrid, Strauss

SIMULATIONS = 200
BLANK = sb.data.pattern(np.array([[0.5, 0.5]]), (0, 1, 0, 1))
EIGHT = dict.fromkeys(range(8), BLANK)
POOLED = {"coef[Intercept]": np.log(300), "interaction": np.log(0.4), "pattern_sd[Intercept]": 0.3}
# The data, the model's options, and the truth.
CASES = {
    "hybrid": (
        BLANK,
        {"interaction": Hybrid(Strauss(0.015), Geyer(0.04, 2)), "quadrature": 256},
        {
            "coef[Intercept]": np.log(150),
            "interaction[Strauss]": np.log(0.3),
            "interaction[Geyer]": np.log(1.5),
        },
    ),
    "varying": (
        EIGHT,
        {"interaction": Strauss(0.04), "quadrature": 128},
        POOLED | {"pattern_sd[interaction]": 0.25},
    ),
    "shared": (
        EIGHT,
        {"interaction": Strauss(0.04), "quadrature": 128, "varying": ["Intercept"]},
        POOLED,
    ),
}


def main(name, count=SIMULATIONS):
    (blank, options, truth), rows, began = CASES[name], [], time.process_time()
    source = sb.models.point_process(blank, **options)
    for seed in range(count):
        own, rng = source._specification, np.random.default_rng(seed)
        values = values_from(own, truth, rng)[0]
        model = sb.models.point_process(own.simulate(values, rng), **options)
        settings = sampling.settings_for(model, 600, 1) | {"tune": 200}
        fit = sampling.sample(model, compile_model(model), settings, seed, cores=1, retry=False)
        own = fit._specification
        draws = np.column_stack([fit._draws[p.name] for p in own.parameters])
        row = dict(zip(own.parameter_labels, held(draws, list(truth.values())), strict=True))
        if "pattern_sd[interaction]" in truth:
            each = values["interaction"] + values["pattern_effect[interaction]"]
            row["each pattern's interaction"] = held(
                own.course(fit._draws)["interaction"], each
            ).mean()
        row["fits that diverge"] = fit.idata["sample_stats"]["diverging"].any().item()
        row["points in a pattern"] = np.mean(
            [len(m.pattern.xy) for m in getattr(own, "members", [own])]
        )
        rows.append(row)
    print(f"{name}: {count} simulations in {time.process_time() - began:.0f} CPU seconds")
    print(pd.DataFrame(rows).astype(float).mean().round(3).to_string(), flush=True)


def held(draws, truth):
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return (lower <= truth) & (truth <= upper)


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        main(name)
