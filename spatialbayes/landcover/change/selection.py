"""Forward selection of a transition model's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.data.geometry import lattice
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, FitWarning, examples, warn
from spatialbayes.models.transitions.landscape import Landscape, Start
from spatialbayes.models.transitions.multinomial import StartingClass
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import Priors

_MOST_LEVERAGE = 0.5
_TILES = 100


@dataclass(frozen=True, eq=False)
class Selection:
    """``terms`` go to ``sb.models.transitions``. ``path`` lists every trial, best first."""

    terms: dict[str, str]
    path: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {terms}" for name, terms in self.terms.items())


def select(
    data: xr.Dataset,
    before: str,
    after: str,
    candidates: Sequence[str],
    *,
    classes: Mapping[str, int] | None = None,
    stride: int = 1,
    neighbourhood: int = 5,
) -> Selection:
    """For each starting class, add the term that improves LOO most, until none clearly does.

    A term is added if its gain in elpd exceeds the gain's standard error, which treats about 100
    tiles of the map as independent, not its cells. So that no trial needs sampling,
    LOO comes from the Laplace approximation at the default priors, with no field. It
    warns if a single cell sways a chosen fit too much for that.

    Parameters
    ----------
    candidates
        Terms, such as ``["s(elevation)", "slope", "count_of_built"]``. All are tried on the cells
        that have every covariate. The other arguments are those of ``sb.models.transitions``.

    Examples
    --------
    >>> chosen = sb.landcover.select(data, "cover_2000", "cover_2010", ["slope", "s(elevation)"])
    >>> model = sb.models.transitions(data, "cover_2000", "cover_2010", chosen.terms)
    """
    if isinstance(candidates, str) or not len(candidates):
        raise DataError("candidates must be a list of terms, such as ['s(elevation)', 'slope'].")
    land = Landscape(lattice.prepare(data), before, after, classes, neighbourhood, stride)
    if land.soft:
        raise DataError(
            "Terms are selected by LOO, which needs known classes. Select on the cells whose "
            "classes are nearly certain, as hard maps, and then fit the soft ones."
        )
    for candidate in candidates:
        land.formula(candidate)
    start, later = land.fitted()
    terms, trials, swayed = {}, [], []
    for position, name in enumerate(land.classes.names):
        own = np.flatnonzero((start.position == position) & (later >= 0))
        chosen, left = list[str](), list(dict.fromkeys(candidates))
        if len(np.unique(later[own])) < 2:
            continue
        elpd, leverage = _score(land, start, later, own, [])
        while left:
            scores = {term: _score(land, start, later, own, [*chosen, term]) for term in left}
            left.sort(key=lambda term: -scores[term][0].sum())
            gains = np.array([scores[term][0] - elpd for term in left])
            gain, error = gains.sum(axis=1), _standard_errors(gains, start.rows.keep(own))
            best = next(iter(np.flatnonzero(gain > np.maximum(error, 1e-6))), None)
            trials += [
                (name, len(chosen) + 1, term, elpd.sum() + gain[k], gain[k], error[k], k == best)
                for k, term in enumerate(left)
            ]
            if best is None:
                break
            chosen.append(left.pop(best))
            elpd, leverage = scores[chosen[-1]]
        terms[name] = " + ".join(chosen) or "1"
        swayed += [name] * bool(leverage.max() > _MOST_LEVERAGE)
    if not terms:
        raise DataError(f"No class of {before!r} has two outcomes in {after!r}. Check the maps.")
    if swayed:
        warn(
            f"Single cells sway the fits of {examples(swayed)}, so the quick LOO is rough there. "
            "Fit the rival terms and use sb.compare.",
            FitWarning,
        )
    columns = ["start", "round", "term", "elpd", "gain", "se", "added"]
    return Selection(terms, pd.DataFrame(trials, columns=columns).set_index(columns[:3]))


def _standard_errors(gains: Array, rows: Rows) -> Array:
    """Of each trial's sum. Change comes in clumps, so tiles of the map are the independent units.

    They are never below those that treat cells so.
    """
    side = max(1, round(np.sqrt(np.prod(rows.shape) / _TILES)))
    down, across = np.unravel_index(rows.index, rows.shape)
    tile = down // side * rows.shape[1] + across // side
    tile, centred = np.unique(tile, return_inverse=True)[1], gains - gains.mean(axis=1)[:, None]
    by_tile = np.array([np.bincount(tile, own) for own in centred])
    return np.sqrt(np.maximum(np.sum(by_tile**2, axis=1), np.sum(centred**2, axis=1)))


def _score(
    land: Landscape, start: Start, later: Array, own: Array, terms: list[str]
) -> tuple[Array, Array]:
    formula = land.formula(" + ".join(["1", *terms]))
    design, position = start.design(formula), start.position[own[0]]
    origin = StartingClass(
        position, land.classes, design, design.matrix[own], own, later[own], None, Priors(None)
    )
    with threadpool_limits(1):
        return origin.quick_loo()
