"""Land use on Plum Island from 1985 to 1991, all 113,563 cells, and its forecast for 1999.

With the argument `full`, the model also has neighbourhood predictors and a field. The fit is left
in the temporary folder.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import spatialbayes as sb
from benchmarks.measuring import DATA, ours, peak_gigabytes

CLASSES = {"forest": 1, "built": 2, "other": 3}
LAYERS = ("landuse_1985", "landuse_1991", "landuse_1999", "elevation", "slope", "dist_built_1985")
FACTORS = "s(elevation) + s(slope) + s(dist_built_1985)"
NEIGHBOURS = "s(elevation) + slope + log1p(distance_to_built) + s(count_of_built) + count_of_forest"


def main(full):
    data = sb.data.grid({name: DATA / "plum_island" / f"{name}.tif" for name in LAYERS})
    terms = {"forest": NEIGHBOURS, "other": NEIGHBOURS, "built": "count_of_built"}
    fit, _ = ours(
        "Plum Island",
        lambda: sb.models.transitions(
            data, *LAYERS[:2], terms if full else FACTORS, classes=CLASSES, field=full
        ),
    )
    fit.save(Path(tempfile.gettempdir()) / f"plum_island_{'full' if full else 'factors'}.nc")
    print(fit.check())
    for dates in (LAYERS[:2], LAYERS[1:3]):
        print(*dates, sb.landcover.skill(fit, *dates).round(4).to_string(), flush=True)

    began = time.perf_counter()
    maps = sb.landcover.simulate(fit, 20, seed=1, progress=False)
    print(f"20 realisations in {time.perf_counter() - began:.1f} s")
    observed = data["landuse_1991"]
    assert (maps.isnull() == observed.isnull()).all()
    for name, code in CLASSES.items():
        gap = ((maps == code).sum() / len(maps) - (observed == code).sum()) / observed.count()
        print(f"{name}: the simulated share is off by {100 * gap.item():.3f} points")
    scores = sb.landcover.evaluate(maps, fit)
    errors = scores[["variogram_error", "independent_error", "cells"]].mean("realisation")
    errors["worst"] = scores["variogram_error"].max("realisation")
    print(errors.assign(rank=scores["rank_correlation"]).to_dataframe().round(3).to_string())

    forecast = sb.landcover.simulate(fit, 20, start="landuse_1991", seed=2, progress=False)
    merit = sb.landcover.evaluate(forecast, fit, "landuse_1999")
    print({name: np.mean(merit[name].values) for name in ("figure_of_merit", "random_merit")})
    print(f"Peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main("full" in sys.argv)
