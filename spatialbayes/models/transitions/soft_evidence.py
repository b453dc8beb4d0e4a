"""What two soft maps say about each fitted cell, before and after the fit.

A classifier's probability is a likelihood times the class's share of the map. Dividing that share
out leaves evidence that the model can combine with its own probabilities. Multiplying the two
maps' probabilities instead would count every doubt as change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from spatialbayes.errors import DataError
from spatialbayes.models.transitions.landscape import Landscape, Start
from spatialbayes.models.transitions.predict import Mixture
from spatialbayes.models.transitions.soft_maps import softened
from spatialbayes.numerics import Array
from spatialbayes.outputs.check_results import Check
from spatialbayes.parameters.coefficients import PRIOR_WIDTH

_ROUNDS = 100  # of EM, which only guides the sampler and centres wide priors
_CHUNK = 5000
_MOST_CORRELATION = 0.05


class SoftEvidence:
    """By cell and class, the ``earlier`` probabilities and the ``later`` map's likelihoods.

    ``matrices`` are the designs of the transitions, and ``node`` the blocks of any field.
    """

    def __init__(
        self, land: Landscape, seen: Start, matrices: Sequence[Array], node: Array | None
    ) -> None:
        count = len(land.classes.codes)
        whole = [softened(own, count).reshape(-1, count) for own in land.maps]
        self.given = [own[seen.rows.index] for own in whole]
        for name, own in zip((land.before, land.after), self.given, strict=True):
            if np.ptp(own, axis=0).max() < 1e-6 and own.max() < 1:
                raise DataError(
                    f"{name!r} gives every cell the same probabilities, so it shows no change. "
                    "Pass the classifier's probabilities for each cell."
                )
        self.earlier, self.later = (
            _normalised(own / np.maximum(np.nanmean(every, axis=0), 1e-300))
            for own, every in zip(self.given, whole, strict=True)
        )
        if seen.chances is not None:
            nearby = [] if node is None else [_mean_of_others(seen.chances, node)]
            self.earlier = _given_covariates(self.earlier, np.hstack([*matrices, *nearby]))
        self.start = replace(seen, chances=self.earlier)
        self._rates = np.full((count, count), 1 / count)
        for _ in range(_ROUNDS):
            counts = self._rates * ((self.earlier / self._totals()).T @ self.later)
            self._rates = _normalised(counts + 0.5)

    def _totals(self) -> Array:
        return np.asarray(np.sum(self.earlier @ self._rates * self.later, axis=1, keepdims=True))

    def rough_changes(self, position: int) -> Array:
        """The probability of this start and each end, if the rates were the same everywhere."""
        joint = self.earlier[:, [position]] * self._rates[position] * self.later
        return np.asarray(joint / self._totals())

    def infer(self, predicted: Mixture) -> "Inferred":
        """At the posterior mean probabilities from `start`."""
        size, count = self.later.shape
        cells, ends, residuals = np.zeros((count, count)), np.empty((size, count)), np.empty(size)
        for first in range(0, size, _CHUNK):
            units = slice(first, first + _CHUNK)
            prior = np.array([own.mean(axis=1) for own in predicted.joint(units)])
            posterior = prior * self.later[units].T
            posterior /= posterior.sum(axis=(0, 1))
            cells, ends[units] = cells + posterior.sum(axis=2), prior.sum(axis=0).T
            stays = np.trace(prior)
            with np.errstate(invalid="ignore", divide="ignore"):
                residuals[units] = (stays - np.trace(posterior)) / np.sqrt(stays * (1 - stays))
        apparent = np.zeros((count, count), int)
        np.add.at(apparent, tuple(own.argmax(axis=1) for own in self.given), 1)
        residuals[~np.isfinite(residuals)] = np.nan
        return Inferred(cells, apparent, residuals, self._independence(ends))

    def _independence(self, ends: Array) -> Check:
        """If errors are independent, earlier doubt foretells later doubt only through the class."""
        first, second = (1 - np.sum(own**2, axis=1) for own in self.given)
        if not (np.ptp(first) > 1e-9 and np.ptp(second) > 1e-9):
            message = "One map's doubt is the same everywhere, so the two share none."
            return Check("soft maps", "pass", message)
        by_class = second @ self.given[1] / np.maximum(self.given[1].sum(axis=0), 1e-300)
        correlation = np.corrcoef(first, second - ends @ by_class)[0, 1]
        message = (
            f"Beyond what the classes explain, the two maps' doubts have correlation "
            f"{correlation:.2f}, and the model assumes none."
        )
        advice = (
            "Errors that persist between dates, or mixed cells, make it find too little change. "
            "Fit the likeliest classes too, and check both against reference sites."
        )
        independent = correlation < max(_MOST_CORRELATION, 3 / np.sqrt(len(first)))
        return Check.of("soft maps", bool(independent), "warn", message, advice)


@dataclass(frozen=True)
class Inferred:
    cells: Array  # expected, by earlier and later class
    apparent: Array  # the same between the likeliest classes
    residuals: Array  # of the probability that a cell changed
    check: Check

    def table(self, pairs: Mapping[str, tuple[int, int]]) -> dict[str, pd.DataFrame]:
        caption = (
            "The fitted cells that are expected to have started in each class and made each "
            "transition, given both soft maps and the fit; and those whose likeliest class made it."
        )
        rows = [
            (self.cells[a].sum(), self.cells[a, b], self.apparent[a, b]) for a, b in pairs.values()
        ]
        index = pd.Index(list(pairs), name="transition")
        return {caption: pd.DataFrame(rows, index, ["cells", "changed", "likeliest_changed"])}


def _normalised(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _mean_of_others(values: Array, node: Array) -> Array:
    """In each cell's block, shrunk by one average cell."""
    sums = np.column_stack([np.bincount(node, column)[node] for column in values.T])
    return np.asarray((sums - values + values.mean(axis=0)) / np.bincount(node)[node, None])


def _given_covariates(evidence: Array, matrix: Array) -> Array:
    """The probability of each starting class, given the map and a regression on the covariates.

    Without it, a covariate that tells where a class is would seem to tell where it changes.
    """
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
    design = np.c_[np.ones(len(matrix)), (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)]
    with np.errstate(divide="ignore"):
        logs = np.log(evidence)
    start = np.zeros(design.shape[1] * evidence.shape[1])
    found = optimize.minimize(start_objective, start, (design, logs), "L-BFGS-B", True)
    coef = found.x.reshape(design.shape[1], -1)
    return np.asarray(special.softmax(design @ coef + logs, axis=1))


def start_objective(flat: Array, design: Array, logs: Array) -> tuple[float, Array]:
    """The negative log posterior of that multinomial regression, and its gradient."""
    prior = special.log_softmax(design @ flat.reshape(design.shape[1], -1), axis=1)
    totals = special.logsumexp(prior + logs, axis=1, keepdims=True)
    slope = design.T @ (np.exp(prior) - np.exp(prior + logs - totals))
    return flat @ flat / (2 * PRIOR_WIDTH**2) - totals.sum(), slope.ravel() + flat / PRIOR_WIDTH**2
