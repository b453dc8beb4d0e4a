"""A test of disaggregation that needs no truth: merge neighbouring areas, and split them again.

The merged model is not sampled. Its pilot, a Gaussian approximation, stands in for its posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spatialbayes.models.two_stage.area_regression import AreaRegression
from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.scores import crps
from spatialbayes.outputs.check_results import Check, Status

NAME, GROUP, LEAST_GROUPS, DRAWS = "merged areas", 4, 4, 200
_LEAST_COVERAGE = 0.75  # of 95% intervals
_AT_ONCE = 5_000_000  # draws times pieces


def groups_of(adjacency: sp.csr_array, known: Array) -> Array:
    """Compact groups of up to four neighbours, whatever their totals. Unknown ones stay alone."""
    group, count = np.full(len(known), -1), 0
    for seed in np.argsort(adjacency.sum(axis=1), kind="stable"):
        if group[seed] >= 0:
            continue
        members, group[seed] = [seed], count
        while known[seed] and len(members) < GROUP:
            near = adjacency[members].indices
            if not (near := near[(group[near] < 0) & known[near]]).size:
                break
            members.append(np.bincount(near).argmax())
            group[members[-1]] = count
        count += 1
    return group


@dataclass(frozen=True)
class Scores:
    """Over the areas that were merged. ``baseline`` names the plain way to share a total."""

    table: pd.DataFrame
    areas: int
    groups: int
    baseline: str

    @property
    def caption(self) -> str:
        return (
            f"{self.areas} areas were merged into {self.groups} groups, whose totals were shared "
            "out again. These are the mean errors against the areas' own totals, from a Gaussian "
            "approximation of the merged model."
        )

    def check(self, otherwise: Status, within: bool) -> Check:
        ours, plain = self.table.iloc[0], self.table.iloc[1]
        score, error = (
            ours[name] / max(plain[name], 1e-300) for name in ("CRPS", "absolute error")
        )
        held = ours["share in 95% interval"]
        message = (
            f"When {self.areas} areas are merged into {self.groups} and split again, CRPS is "
            f"{score:.2f} and the mean's error {error:.2f} times {self.baseline}'s, and 95% "
            f"intervals hold {held:.0%} of them."
        )
        if held < _LEAST_COVERAGE:
            remedy = "Raise the prior of within_scale." if within else 'Fit with within="field".'
            return Check(
                NAME, otherwise, message, f"The intervals by pixel are too narrow. {remedy}"
            )
        better = "Add covariates that mark settlement, such as buildings or night lights."
        if score >= 1:
            return Check(
                NAME, otherwise, message, f"The model does no better than {self.baseline}. {better}"
            )
        advice = (
            f"The map of means is no better than {self.baseline}; only the intervals add. {better}"
        )
        return Check.of(NAME, error < 0.98, "note", message, advice)


def run(
    pieces: Pieces,
    totals: Array,
    adjacency: sp.csr_array,
    refit: Callable[[Pieces, Array, Array, sp.csr_array], AreaRegression],
    baseline: str,
) -> Scores | None:
    """``refit`` takes merged pieces, their order, totals and adjacency. None if too few merge."""
    group = groups_of(adjacency, ~np.isnan(totals) & (np.bincount(pieces.area, pieces.exposed) > 0))
    members, (merged, order) = graphs.selector(group, group.max() + 1), pieces.merged(group)
    sums, scored = np.bincount(group, totals), np.bincount(group)[group] > 1
    if (groups := len(np.unique(group[scored & (np.nan_to_num(sums[group]) > 0)]))) < LEAST_GROUPS:
        return None
    links = graphs.from_links(members.T @ adjacency @ members)
    regression, rng = refit(merged, order, sums, links), np.random.default_rng(0)
    draws = regression.approximate_draws(rng, DRAWS)
    if regression.scale is not None:
        draws[regression.scale.name] = regression.scale.sampled_prior(rng, DRAWS)
    imputed = regression.imputation(draws, sums)
    by_area = graphs.selector(pieces.area[order], len(totals))
    batches = np.array_split(np.arange(DRAWS), min(DRAWS, -(-DRAWS * len(order) // _AT_ONCE)))
    drawn = np.vstack([imputed.joint(keep, rng) @ by_area for keep in batches])[:, scored]
    size, truth = np.bincount(pieces.area, pieces.weight), totals[scored]
    plain = np.abs((size * (sums / np.bincount(group, size))[group])[scored] - truth).mean()
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
    table = {
        "CRPS": [crps(drawn, truth).mean(), plain],
        "absolute error": [np.abs(drawn.mean(axis=0) - truth).mean(), plain],
        "share in 95% interval": [np.mean((lower <= truth) & (truth <= upper)), np.nan],
    }
    return Scores(pd.DataFrame(table, ["this model", baseline]), len(truth), groups, baseline)
