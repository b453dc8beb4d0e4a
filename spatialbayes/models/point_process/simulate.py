"""Simulated patterns of a point process."""

from collections.abc import Iterator, Sequence

import numpy as np

from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError, FitWarning, warn
from spatialbayes.models.point_process.gibbs import birth_death, strengths
from spatialbayes.models.point_process.pseudolikelihood import Pseudolikelihood
from spatialbayes.numerics.gmrf.precision import Values

MOST_POINTS = 1_000_000
_RUNAWAY = 5  # times the observed points


def patterns(
    pseudo: Pseudolikelihood, each: Sequence[Values], rng: np.random.Generator, whole: bool = False
) -> Iterator[Pattern]:
    """One for each set of values: in the ``whole`` window, or given the points not fitted."""
    pattern, staying = pseudo.trend.pattern, np.full(len(pseudo.given.points), not whole)
    staying[pseudo.counted] = False
    given, bounds, unsettled = pseudo.given.points[staying], np.array(pattern.window.bounds), 0
    most = MOST_POINTS if whole else max(_RUNAWAY * len(pattern.xy), 1000)
    for number, values in enumerate(each, 1):
        region = pattern.window if whole else pseudo.region
        propose = pseudo.trend.proposer(values["coef"], region, rng)
        if pseudo.rule.size:
            strength = np.array(values[strengths.NAME], float).ravel()
            kept = (given.xy, given.marks)
            run = birth_death.simulate(pseudo.rule, strength, propose, kept, bounds, rng, most)
        elif run := birth_death.poisson(propose, rng, most):
            run = run._replace(xy=np.r_[given.xy, run.xy], marks=np.r_[given.marks, run.marks])
        if run is None and not whole:
            raise DataError(
                f"The fitted model runs away to over {most:,} points, against {len(pattern.xy):,} "
                "observed, so it does not describe the pattern. Strauss with attraction packs the "
                "window to its hard cores; use Geyer with a low saturation, or AreaInteraction."
            )
        if run is None:
            raise DataError(
                f"These parameters give over {MOST_POINTS:,} points. Set a lower coef[Intercept] "
                "or interaction in params."
            )
        unsettled += not run.settled
        if unsettled and number == len(each):
            warn(
                f"{unsettled} of {number} simulations were cut off before their points had turned "
                "over, so they may not follow the model. The interaction is too strong for that.",
                FitWarning,
            )
        yield pattern.with_points(run.xy, run.marks)
