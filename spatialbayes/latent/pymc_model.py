"""Adding a regression to the PyMC model in context."""

from typing import Any

import pymc as pm

from spatialbayes.backend.ops import Tensor
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation.fields import Reparameterisation
from spatialbayes.latent.reparameterisation.gaussian_process import add_process
from spatialbayes.latent.supports.base import FixedPart
from spatialbayes.latent.terms.gaussian_process import GaussianProcess
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.coefficients import Guide


def add_regression(
    regression: Regression, response: tuple[str, str, Array] | None, given: Any = None
) -> tuple[FixedPart, list[Tensor], Values]:
    """Add every variable, and return the fixed part, each effect and the parameters.

    ``response`` is its name, dimension and labels, unless the model has a likelihood of its own.
    ``given`` goes to the support. A Gaussian process must be the first term.
    """
    pilot, support, first = regression.pilot, regression.support, None
    if regression.terms and isinstance(term := regression.terms[0], GaussianProcess):
        sampled, standard, first = add_process(regression, term.covariance)
        fixed = support.symbolic(pilot, standard)
    else:
        sampled = Reparameterisation(regression)
        guide = Guide(pilot.coef, pilot.coef_precision, sampled.drift(), sampled.stretch())
        fixed = support.add(pilot, guide, given)
    curved = fixed.offset if support.curved else None
    total, whole = sampled.add_effects(fixed.change, curved, first)
    if response is not None:
        name, dim, labels = response
        pm.modelcontext(None).add_coord(dim, labels)
        regression.family.observe(name, fixed.offset + total, sampled.values, dim)
    return fixed, whole, sampled.values
