"""Adding a regression to the PyMC model in context."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from spatialbayes.backend.ops import Tensor
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation import innovations
from spatialbayes.latent.reparameterisation.fields import Reparameterisation
from spatialbayes.latent.reparameterisation.gaussian_process import add_process
from spatialbayes.latent.reparameterisation.serial import SerialRoot
from spatialbayes.latent.supports.base import FixedPart
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.coefficients import Guide

type Observed = tuple[str, str, Array]  # a response's name, dimension and labels


def add_regression(
    regression: Regression, response: Observed | None, given: Any = None
) -> tuple[FixedPart, list[Tensor], Values]:
    """Add every variable, and return the fixed part, each effect and the parameters.

    Without ``response`` the model has a likelihood of its own. ``given`` goes to the support.
    """
    (fixed,), whole, values = add_members(regression, [response], given)
    return fixed, whole, values


def add_members(
    regression: Regression,
    responses: Sequence[Observed | None],
    given: Any = None,
    prefix: str = "",
    serial: SerialRoot | None = None,
) -> tuple[list[FixedPart], list[Tensor], Values]:
    """The same for any number of responses. A tabulated Gaussian process must be the first term."""
    pilot, members, first = regression.pilot, regression.members, None
    covariance = getattr(regression.terms[0], "covariance", None) if regression.terms else None
    if covariance is not None and not regression.whitened:
        sampled, standard, first = add_process(regression, covariance)
        fixed = [regression.support.symbolic(pilot, standard)]
    elif regression.simple and not regression.whitened:
        sampled = Reparameterisation(regression)
        guide = Guide(pilot.coef, pilot.coef_precision, sampled.drift(), sampled.stretch())
        fixed = [regression.support.add(pilot, guide, given)]
    else:
        sampled, fixed, start = Reparameterisation(regression), [], 0
        standard = sampled.add_coefficients()
        for member in members:
            own = slice(start, start := start + member.coefficients.shape[0])
            fixed.append(
                member.support.symbolic(replace(pilot, coef=pilot.coef[own]), standard[own])
            )
    change = pt.concatenate([own.change for own in fixed]) if fixed[1:] else fixed[0].change
    if regression.whitened:
        totals, whole = innovations.add_effects(sampled, change, prefix + innovations.NAME, serial)
    else:
        curved = fixed[0].offset if members[0].support.curved else None
        totals, whole = sampled.add_effects(change, curved, first)
    for member, response, part, total in zip(members, responses, fixed, totals, strict=True):
        if response is not None:
            name, dim, labels = response
            pm.modelcontext(None).add_coord(dim, labels)
            member.family.observe(name, part.offset + total, sampled.values, dim)
    return fixed, whole, sampled.values
