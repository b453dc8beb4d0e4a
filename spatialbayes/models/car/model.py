"""Linear regression with CAR errors."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatialbayes.backend import ops
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import validation
from spatialbayes.data.rows import Rows
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families.gaussian import Gaussian
from spatialbayes.latent.observations import Observations
from spatialbayes.models.base import Maximum, SpatialModel, Start
from spatialbayes.models.car.car_errors import GaussianErrors, Noise, Profile, Trend
from spatialbayes.numerics import Array
from spatialbayes.outputs.descriptions import Description, linear
from spatialbayes.outputs.surfaces import Curve, Draws, Surface
from spatialbayes.parameters.coefficients import Guide
from spatialbayes.parameters.priors import PriorMap, Priors


def car_regression(data: xr.Dataset, formula: str, *, priors: PriorMap | None = None) -> pm.Model:
    """``y ~ Normal(X @ coef, precision (I - dependence * H) / noise_sd**2)``.

    H is the binary adjacency of the areas, or of the cells with their four edge neighbours.
    ``sb.mle`` gives its maximum likelihood and REML estimates.

    Parameters
    ----------
    data
        Areas or a grid, with one response each.
    priors
        By name: ``coef[term]``, ``coef``, ``coef_at_mean``, ``dependence`` and ``noise_sd``. The
        defaults are scaled by the response's sd, and ``dependence`` is uniform over all values that
        give a valid precision.

    Examples
    --------
    >>> model = sb.models.car_regression(sb.datasets.load("wheat"), "yield ~ row + col")
    >>> print(round(sb.mle(model).params["dependence"], 4))
    0.2273
    """
    return SpatialModel(CarRegression(data, priors, formula=formula))


class CarRegression(GaussianErrors):
    kind, title = "car_regression", "Linear regression with CAR errors"

    def read(self, priors: Priors, formula: str) -> None:
        parsed = Formula(formula, self.data.variables, ("transform",))
        rows = Rows.of(self.data, parsed.response).inside()
        self.seen = seen = Observations(rows, parsed, Gaussian, None)
        matrix, unit = seen.matrix, validation.spread(seen.y)
        self.coefficients = seen.coefficients("coef", priors, seen.y.mean(), unit)
        self.noise = Noise(seen.rows, seen.observed, seen.y, True, priors, unit)
        self.parameters = [self.coefficients, *self.noise.parameters]
        self.measures = {"coef": seen.measure}
        self.matrix, self.scored = self.coefficients.standardise(matrix), [seen.scored("response")]
        self.unit, self.covariates = f"one {seen.rows.noun.removesuffix('s')}", seen.needed

    def _least_squares(self, phi: float) -> tuple[Array, Array, float]:
        """The standardised estimates, their Gram matrix, and the weighted sum of squares."""
        weighted = self.noise.weigh(self.matrix, phi)
        gram = weighted.T @ self.matrix
        estimate = np.linalg.solve(gram, weighted.T @ self.seen.y)
        errors = self.seen.y - self.matrix @ estimate
        return estimate, gram, float(errors @ self.noise.weigh(errors[:, None], phi)[:, 0])

    def _profile(self, restricted: bool) -> Profile:
        units = 2 * np.log(self.coefficients.scales).sum()  # REML's constant depends on them

        def squares(phi: float) -> tuple[float, float]:
            _, gram, total = self._least_squares(phi)
            return total, np.linalg.slogdet(gram)[1] + units if restricted else 0.0

        return self.noise.profile(squares, len(self.matrix) - restricted * self.matrix.shape[1])

    def maximise(self, method: str) -> Maximum:
        profile = self._profile(method == "reml")
        coef = self.coefficients.to_user @ self._least_squares(profile.values["dependence"])[0]
        return Maximum({"coef": coef, **profile.values}, profile.loglik, len(self.matrix))

    def build(self) -> dict[str, Start]:
        profile, (mean, prior) = self._profile(False), self.coefficients.standard_prior
        estimate, gram, _ = self._least_squares(profile.values["dependence"])
        data = gram / profile.values["noise_sd"] ** 2
        guide = Guide(np.linalg.solve(data + prior, data @ estimate + prior @ mean), data + prior)
        standard = self.coefficients.add(guide)[1]
        self.noise.observe("response", ops.combine(standard, shared(self.matrix.T)))
        return self.noise.starts(profile)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        def trend_at(rows: Rows) -> Trend:
            matrix = self.seen.at(rows)[1]
            return lambda units: draws["coef"] @ matrix[units].T

        rows = self.seen.usable(self.seen.rows.alike(new, self.seen.needed))
        label = self.seen.response if target == "response" else self.seen.label
        return self.noise.surface(rows, label, trend_at, draws, target == "response")

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        drawn = self.seen.matrix @ values["coef"] + self.noise.draw(values, rng)
        return self.data.assign({self.seen.response: self.seen.replaced(drawn)})

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return self.seen.partial_effects(draws["coef"])

    def describe(self) -> Description:
        name = self.seen.label
        return Description(
            [f"{name} = {linear('coef', self.seen.design.terms)} + error", self.noise.equation],
            f"We modelled {name} by linear regression with conditional autoregressive errors "
            "(Besag 1974).",
        )
