"""Whether the fitted data ask for anisotropy, or for another smoothness."""

import numpy as np

from spatialbayes.models.kriging import hidden_blocks
from spatialbayes.models.kriging.marginal_likelihood import Marginal
from spatialbayes.models.kriging.rival_fits import Rival, Rivals
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs.check_results import Check

LEAST_PLACES = 40
KINDS = ("exponential", "matern32", "matern52")
# Large data make any departure significant, so it must also be large enough to matter.
LEAST_RATIO, LEAST_SAVING = 1.2, 0.01
LEAST_EVIDENCE = -np.log(0.005)  # an ellipse adds two parameters, so its p is exp(-evidence)
# Standard errors by which blocks must favour a covariance: alone, or if the likelihood agrees.
CLEAR, SUPPORTED, SUPPORT = 3.0, 1.0, 3.0


def alternatives(marginal: Marginal, values: Values) -> list[Check]:
    """The trend stays at ``values``, and each covariance is estimated afresh from there."""
    parameters, solver = marginal.covariance, marginal.solver
    if len(np.unique(solver.sites.points[0] + 1j * solver.sites.points[1])) < LEAST_PLACES:
        return []
    residuals = marginal.columns @ np.r_[-marginal.change(values), 1.0]
    rivals = Rivals(solver, residuals, parameters.kind, parameters.covariance(values))
    stretched = bool(parameters.stretch)
    own, checks = rivals.fit(parameters.kind, stretched), []
    if not stretched:
        ellipse = rivals.fit(own.kind, True, own)
        checks.append(_anisotropy(ellipse, rivals.evidence(ellipse, own)))
        if stretched := checks[0].status != "pass":  # so that both pieces of advice hold together
            own = ellipse
    others = [rivals.fit(kind, stretched, own) for kind in KINDS if kind != own.kind]
    return [*checks, _smoothness(rivals, own, others)]


def _anisotropy(ellipse: Rival, evidence: float) -> Check:
    clear = evidence > LEAST_EVIDENCE
    message = (
        f"The range is about {ellipse.ratio:.1f} times as long towards {ellipse.angle:.0f}° from "
        "north as across."
        if clear
        else f"The range does not clearly depend on direction (p = {np.exp(-evidence):.2g})."
    )
    fine = not clear or ellipse.ratio < LEAST_RATIO
    return Check.of("anisotropy", fine, "note", message, "Fit again with anisotropy=True.")


def _smoothness(rivals: Rivals, own: Rival, others: list[Rival]) -> Check:
    """Gaps decide, since the likelihood mostly measures prediction from the nearest sites."""
    covariances = [rival.covariance for rival in (own, *others)]
    base, *errors = hidden_blocks.squared_errors(rivals.sites, rivals.residuals, covariances)
    savings = {}
    for rival, error in zip(others, errors, strict=True):
        saving, gains = 1 - np.sqrt(error.sum() / base.sum()), base - error
        needed = SUPPORTED if rivals.evidence(rival, own) > SUPPORT else CLEAR
        if saving > LEAST_SAVING and gains.mean() > needed * gains.std(ddof=1) / len(gains) ** 0.5:
            savings[rival.kind] = saving
    if not savings:
        tried = " or ".join(rival.kind for rival in others)
        message = f"Hidden blocks of sites are not predicted clearly better by {tried}."
        return Check("smoothness", "pass", message)
    best = max(savings, key=lambda kind: savings[kind])
    message = (
        f"Hidden blocks of sites are predicted with {savings[best]:.1%} less RMSE by {best} than "
        f"by {own.kind}."
    )
    return Check("smoothness", "note", message, f'Fit again with covariance="{best}".')
