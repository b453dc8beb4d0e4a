"""The support in which each row of the design is one observation."""

from functools import cached_property
from typing import Any, NamedTuple

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.pilot import Pilot
from spatialbayes.numerics import Array
from spatialbayes.parameters.coefficients import Coefficients, Guide


class FixedPart(NamedTuple):
    standard: Tensor  # the standardised coefficients
    change: Tensor  # of the predictor's arguments from the pilot's
    offset: Tensor  # the predictor at the observations, without random effects
    parts: Any = None  # what else the support computed


class Support:
    """Carries the coefficients to the observations. Subclasses do so nonlinearly."""

    curved = False  # whether it is so far from linear that the effects must follow it exactly

    def __init__(self, coefficients: Coefficients, matrix: Array) -> None:
        self.coefficients, self.matrix = coefficients, matrix

    @cached_property
    def standard(self) -> Array:
        return self.coefficients.standardise(self.matrix)

    def prior(self) -> tuple[Array, Array]:
        """Mean and precision of the arguments of `predictor`, the coefficients first."""
        return self.coefficients.standard_prior

    def predictor(self, arguments: Array) -> tuple[Array, Array]:
        """At the observations, with its Jacobian."""
        return self.standard @ arguments, self.standard

    def add(self, pilot: Pilot, guide: Guide, given: Any) -> FixedPart:
        """Add the coefficients to the model in context. ``given`` comes from another stage."""
        return self.symbolic(pilot, self.coefficients.add(guide)[1])

    def symbolic(self, pilot: Pilot, standard: Tensor) -> FixedPart:
        offset = ops.combine_design(standard, self.standard.T)
        return FixedPart(standard, standard - shared(pilot.coef), offset)


class Shifted(Support):
    """The same, with a known amount added to each observation's predictor."""

    def __init__(self, coefficients: Coefficients, matrix: Array, shift: Array) -> None:
        super().__init__(coefficients, matrix)
        self.shift = shift

    def predictor(self, arguments: Array) -> tuple[Array, Array]:
        values, jacobian = super().predictor(arguments)
        return values + self.shift, jacobian

    def symbolic(self, pilot: Pilot, standard: Tensor) -> FixedPart:
        fixed = super().symbolic(pilot, standard)
        return fixed._replace(offset=fixed.offset + shared(self.shift))
