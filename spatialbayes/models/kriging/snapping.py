"""The error of predicting from a few representative covariances instead of each draw's own."""

import numpy as np

from spatialbayes.models.kriging import predict
from spatialbayes.models.kriging.marginal_likelihood import Marginal
from spatialbayes.numerics import Array
from spatialbayes.numerics.gp import solvers
from spatialbayes.numerics.gp.covariances import Sites
from spatialbayes.numerics.gp.local_covariances import AnyCovariance
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws

PROBES, TOLERANCE = 48, 0.1  # of a prediction's sd


def probes(sites: Sites) -> tuple[Array, Sites]:
    """Some sites, and their copies moved from a hundredth to half of the way to another site.

    So some stay near data and some fall in gaps. They keep their covariates.
    """
    own, other = np.random.default_rng(0).integers(sites.size, size=(2, PROBES))
    moved, share = sites.take(own), np.geomspace(0.01, 0.5, PROBES)
    moved.points[:4] += share * (sites.points[:4, other] - moved.points[:4])
    return own, moved._replace(sample=np.full(PROBES, -1))


def errors(marginal: Marginal, draws: Draws, chosen: predict.RepresentativeDraws) -> Array:
    """In the mean and in the sd of the surface at the probes, as shares of that sd.

    Both ways of predicting are averaged over the same subset of the draws, whose own Monte Carlo
    error makes the differences err on the large side.
    """
    (own, targets), change = probes(marginal.solver.sites), marginal.change(draws)
    exact = isinstance(marginal.solver, solvers.Exact)
    count = int(np.clip(8e7 / marginal.count**2, 48, 200)) if exact else 64
    tested = np.random.default_rng(0).permutation(len(change))[:count]
    predictor, matrix = marginal.solver.predictor(targets), marginal.columns[own, :-1]

    def at(covariance: AnyCovariance) -> tuple[Array, Array]:
        return predictor(covariance, marginal.columns)

    def pooled(found: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        columns, variances = (np.array(part) for part in zip(*found, strict=True))
        means = columns[..., -1] + np.einsum(
            "duk,dk->du", matrix - columns[..., :-1], change[tested]
        )
        return means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))

    standing = {k: at(chosen.covariances[k]) for k in np.unique(chosen.owner[tested])}
    mean, sd = pooled([standing[k] for k in chosen.owner[tested]])
    true_mean, true_sd = pooled([at(marginal.covariance.of_draw(draws, k)) for k in tested])
    return np.asarray(np.abs([mean - true_mean, sd - true_sd]) / true_sd)


def check(marginal: Marginal, draws: Draws) -> Check:
    chosen = predict.RepresentativeDraws(marginal, draws, predict.representatives(marginal))
    found = errors(marginal, draws, chosen)
    in_mean, in_sd = np.sqrt(np.mean(found**2, axis=1))
    message = (
        f"Predictions take the nearest of {len(chosen.covariances)} covariances for each draw. At "
        f"{PROBES} trial places that moves means by about {in_mean:.1%} of their sd and sds by "
        f"{in_sd:.1%}; the largest change is {found.max():.1%}."
    )
    advice = (
        "The covariance is too uncertain for so few. Tighten its priors or simplify it, and see "
        "how much sb.blup changes with params from the ends of their intervals."
    )
    fine = max(in_mean, in_sd) < TOLERANCE
    return Check.of("prediction covariances", fine, "warn", message, advice)
