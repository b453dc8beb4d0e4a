"""Checks on the model rather than the sampler: what it leaves over, and what the data decide."""

import numpy as np

from spatialbayes.errors import DataError
from spatialbayes.explore import autocorrelation
from spatialbayes.models.base import Specification
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, thinned
from spatialbayes.parameters.priors import Parameter

UNDECIDED_ABOVE = 0.5  # share of the prior that a 95% posterior interval still holds


def correlation(specification: Specification, draws: Draws) -> list[Check]:
    rows, values = specification.residuals(thinned(draws, 200))
    rows, values = rows.keep(np.isfinite(values)), values[np.isfinite(values)]
    try:
        place, links = autocorrelation.neighbourhood(rows)
    except DataError:  # a model without a field does not need its units to form a graph
        return []
    pooled = np.bincount(place, values) / np.sqrt(np.bincount(place))
    moran = autocorrelation.statistic(pooled, links)
    if moran is None:
        return []
    message = f"Moran's I of the residuals is {moran['I']:.3f} (z = {moran['z']:.1f})."
    advice = "Neighbours are still alike. Add a spatial term if there is none, or a covariate."
    return [Check.of("residual correlation", moran["p"] > 0.01, "note", message, advice)]


def identification(specification: Specification, draws: Draws) -> Check:
    undecided, splines = [], set(specification.spline_coefficients)
    for parameter in specification.parameters:
        # A few coefficients never say much about the scale of their prior.
        if parameter in specification.prior_scales:
            continue
        posterior = draws[parameter.sampled]
        prior = parameter.sampled_prior(np.random.default_rng(0), 4000)
        prior = parameter.aligned(prior, posterior) if isinstance(parameter, Parameter) else prior
        lower, upper = np.quantile(posterior, [0.025, 0.975], axis=0)
        held = np.ravel(np.mean((prior >= lower) & (prior <= upper), axis=0))
        labels = specification.labels_of(parameter)
        undecided += [
            f"{name} ({share:.0%})"
            for name, share in zip(labels, held, strict=True)
            if share > UNDECIDED_ABOVE and name not in splines
        ]
    if not undecided:
        return Check("identification", "pass", "The data narrow the prior of every parameter.")
    return Check(
        "identification",
        "note",
        f"The data say little about {', '.join(undecided)}; in brackets is the share of the prior "
        "that the 95% interval still holds.",
        "These results depend on their priors. Try others, or a simpler model.",
    )
