"""Simulated data at points. Run it to write the simulated bird survey of the glmm card."""

from pathlib import Path

import numpy as np
import pandas as pd

import spatialbayes as sb


def counts(size, seed=1):
    """Poisson counts with a mean near 3, scattered over the unit square."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(size, 3)), columns=["x", "y", "forest"])
    model = sb.models.glmm(
        sb.data.points(frame.assign(count=rng.poisson(3, size))), "count ~ forest"
    )
    truth = {"coef[Intercept]": 0.0, "coef[forest]": 1.0, "field_sd": 1.0, "lengthscale": 0.1}
    return sb.simulate(model, truth, seed=seed), truth


def birds(routes=120, seed=1):
    """Routes in a region of 400 by 250 km, each counted by one of 30 observers."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, [400, 250], (routes, 2)).T.round(1)
    forest = np.clip(0.5 + 0.25 * np.sin(x / 60) + rng.normal(0, 0.15, routes), 0, 1).round(2)
    frame = pd.DataFrame(
        {"x": x, "y": y, "forest": forest, "observer": rng.integers(1, 31, routes)}
    )
    data = sb.data.points(frame.assign(count=rng.poisson(3, routes)))
    model = sb.models.glmm(data, "count ~ forest", groups=["observer"])
    truth = {"coef": [-0.5, 3.0], "field_sd": 0.9, "lengthscale": 40.0, "group_observer_sd": 0.3}
    return frame.assign(count=sb.simulate(model, truth, seed=seed)["count"].values.astype(int))


def soils(size=90, seed=1):
    """Two log concentrations in a field of 1 km. The dearer is measured at every third site."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(0, 1000, (size, 2)).round(), columns=["x", "y"])
    data = sb.data.points(frame.assign(zinc=rng.normal(size=size), lead=rng.normal(size=size)))
    truth = {"zinc_coef": [6.0], "lead_coef": [4.5], "lengthscale": 200.0}
    truth |= {f"{name}_field_sd": 0.5 for name in ("zinc", "lead")}
    truth |= {f"{name}_noise_sd": 0.2 for name in ("zinc", "lead")}
    truth |= {"field_correlation": [0.9], "noise_correlation": [0.5]}
    drawn = sb.simulate(sb.models.cokriging(data, ["zinc ~ 1", "lead ~ 1"]), truth, seed=seed)
    return frame.assign(zinc=drawn["zinc"].where(drawn["site"] % 3 == 0), lead=drawn["lead"]).round(
        3
    )


if __name__ == "__main__":
    catalogue = Path(__file__).parents[1] / "models"
    birds().to_csv(catalogue / "glmm" / "simulated_birds.csv", index=False)
    soils().to_csv(catalogue / "cokriging" / "simulated_soils.csv", index=False)
