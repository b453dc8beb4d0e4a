"""Whether a log-linear field promises more between the sites than was found at them.

If sites were chosen without regard to the field, moving each a little leaves the distribution of
their total unchanged. A total over a grid is made of such unvisited places.
"""

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import logsumexp

from spatialbayes.latent.terms.lattice_field import LatticeField
from spatialbayes.models.glmm.predictor import Predictor
from spatialbayes.numerics import Array
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, draw_count, thinned

NAME = "between sites"
_DRAWS, _PER_MOVE, _NEIGHBOUR = 400, 10, 3
_TAIL, _LEAST_GAP = 0.025, 0.1  # a probability, and a log ratio that is too small to matter


def reaches(xy: Array, time: Array) -> Array:
    """The distance from each site to the third nearest other place of its time."""
    found = np.zeros(len(xy))
    for own in (time == each for each in np.unique(time)):
        if len(places := np.unique(xy[own], axis=0)) > 1:
            rank = min(_NEIGHBOUR + 1, len(places))
            found[own] = cKDTree(places).query(xy[own], [rank])[0][:, 0]
    return found


def log_ratios(predictor: Predictor, field: LatticeField, draws: Draws) -> Array:
    """By draw: the summed mean of the moved sites, with their own covariates, over the sites'."""
    seen, rng, draws = predictor.seen, np.random.default_rng(0), thinned(draws, _DRAWS)
    xy = field.space.positions(seen.rows)[:2].T[seen.observed]
    reach, count, found = reaches(xy, field.layers(seen.observed)), draw_count(draws), []
    loadings = {e.name: e.loadings(seen.observed) for t in predictor.terms for e in t.effects}
    for keep in np.array_split(np.arange(count), -(-count // _PER_MOVE)):
        turn, way = 2 * np.pi * rng.random(len(xy)), reach * np.sqrt(rng.random(len(xy)))
        moved = field.moved(seen.observed, xy.T + way * np.array([np.cos(turn), np.sin(turn)]))
        fixed = seen.matrix @ draws[predictor.coefficients.name][keep].T
        values = {name: draws[name][keep].reshape(len(keep), -1).T for name in loadings}
        fixed += sum(loadings[name] @ values[name] for name in loadings if name not in moved)
        there, here = (
            logsumexp(fixed + sum(own[name] @ values[name] for name in moved), axis=0)
            for own in (moved, loadings)
        )
        found.append(there - here)
    return np.concatenate(found)


def checks(predictor: Predictor, draws: Draws) -> list[Check]:
    if not isinstance(predictor.field, LatticeField) or predictor.family.link != "log":
        return []
    logs = log_ratios(predictor, predictor.field, draws)
    low, middle, high = np.quantile(logs, [_TAIL, 0.5, 1 - _TAIL])
    message = (
        f"Between the sites the fit expects {np.exp(middle):.2f} times the mean at them "
        f"({np.exp(low):.2f} to {np.exp(high):.2f})."
    )
    advice = (
        "Totals over a grid are probably too high, since the field's upper tail is too heavy for "
        "these data. If zeros are many, try a hurdle family."
        if middle > 0
        else "Totals over a grid may be too low, unless the sites were put where values are high. "
        "Try a family with a heavier tail, or a smaller spacing=."
    )
    fine = low < 0 < high or abs(middle) < _LEAST_GAP
    return [Check.of(f"{predictor.prefix}{NAME}", fine, "warn", message, advice)]
