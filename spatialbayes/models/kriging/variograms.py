"""A fitted covariance as semivariograms, beside those of the least-squares residuals."""

from itertools import combinations_with_replacement

import numpy as np

from spatialbayes.data import space
from spatialbayes.models.kriging.marginal_likelihood import Marginal
from spatialbayes.numerics.gp import semivariance
from spatialbayes.outputs.surfaces import Curve, Draws, draw_count


def curves(marginal: Marginal, draws: Draws, names: list[str], unit: str) -> list[Curve]:
    """One per response and pair of responses; with anisotropy, along each axis."""
    sites, parameters, result = marginal.solver.sites, marginal.covariance, []
    edges = np.linspace(0, space.extent(sites.points) / 3, 16)
    distance = np.linspace(0, edges[-1], 200)
    fitted = [parameters.of_draw(draws, k) for k in range(draw_count(draws))]
    directions: list[float | None] = [None]
    if parameters.stretch:
        angle = float(np.median(draws["anisotropy_angle"]))
        directions = [angle % 180, (angle + 90) % 180]
    by_sample = np.full((len(names), sites.sample.max() + 1), np.nan)
    by_sample[sites.variable, sites.sample] = marginal.columns[:, -1]
    points = sites.points[:4, np.unique(sites.sample, return_index=True)[1]]
    for a, b in combinations_with_replacement(range(len(names)), 2):
        cross = f"cross semivariance, {names[a]} and {names[b]}"
        label = f"semivariance of {names[a]}" if a == b else cross
        for direction in directions:
            east, north = np.sin(np.radians(direction or 0)), np.cos(np.radians(direction or 0))
            values = []
            for c in fitted:
                step = np.sqrt(c.metric[:3] @ [east**2, east * north, north**2])
                values.append(c.semivariance(a, b, step * distance, sites))
            _, lag, found = semivariance.semivariogram(
                points, by_sample[a], by_sample[b], edges, direction
            )
            along = "" if direction is None else f" towards {direction:.0f}°"
            axis, fit, seen = f"distance{along} ({unit})", np.array(values), (lag, found)
            result.append(Curve(axis, label, distance, fit, seen, "least-squares residuals"))
    return result
