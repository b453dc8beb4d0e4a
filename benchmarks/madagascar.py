"""disaggregation of Madagascar's districts, scored against the raster that their totals came from.

The argument is the folder of districts.gpkg and the rasters (Nandi and others; not bundled).
"""

import sys
from pathlib import Path

import numpy as np

import spatialbayes as sb
from benchmarks import measuring


def load(folder):
    names = {
        "known": "population",
        "elevation": "elevation",
        "evi": "evi",
        "temperature": "temperature",
    }
    grid = sb.data.grid({name: folder / f"{file}.tif" for name, file in names.items()})
    return sb.data.overlay(sb.data.areas(folder / "districts.gpkg", id="district"), grid)


if __name__ == "__main__":
    data = load(Path(sys.argv[1]))
    formula = "population ~ elevation + evi + temperature"
    fit, _ = measuring.ours("disaggregation", lambda: sb.models.disaggregation(data, formula))
    print(fit.summary().to_string(float_format="{:.4g}".format), fit.check(), sep="\n")
    predicted = fit.predict()
    # With no covariate the shares are the pixels' ground areas, whatever the parameters are.
    masked = data.assign(
        {
            name: data[name].where(predicted["mean"].notnull())
            for name in ("known", "elevation", "evi", "temperature")
        }
    )
    even = sb.fit(
        sb.models.disaggregation(masked, "population ~ 1"), seed=1, progress=False
    ).predict()
    scored = (data["known"].notnull() & predicted["mean"].notnull()).values
    known = data["known"].values[scored]
    print(f"{scored.sum()} pixels scored")
    for name, result in (("disaggregation", predicted), ("area weighting", even)):
        mean, lower, upper = (result[key].values[scored] for key in ("mean", "lower", "upper"))
        print(
            f"{name}: RMSE {np.sqrt(np.mean((mean - known) ** 2)):.0f}, "
            f"MAE {np.mean(np.abs(mean - known)):.0f}, "
            f"RMSE of log(1 + people) {np.sqrt(np.mean(np.log((1 + mean) / (1 + known)) ** 2)):.3f}"
            f", 95% intervals hold {np.mean((lower <= known) & (known <= upper)):.0%}"
        )
