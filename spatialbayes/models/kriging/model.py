"""Bayesian kriging, in space or in space and time."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

from spatialbayes.data import space
from spatialbayes.errors import DataError, choose
from spatialbayes.formula.syntax import Formula
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.glmm.model import glmm
from spatialbayes.models.kriging.specification import Geostatistical
from spatialbayes.numerics.gp.covariances import SHAPES
from spatialbayes.parameters.priors import PriorMap, Priors


def kriging(
    data: xr.Dataset,
    formula: str,
    covariance: str = "exponential",
    *,
    anisotropy: bool = False,
    varying: Mapping[str, str] | None = None,
    neighbours: int | str | None = "auto",
    censored: Any = None,
    priors: PriorMap | None = None,
) -> pm.Model:
    """``y = x @ coef + field + noise``, with the Gaussian process ``field`` integrated out.

    The exponential covariance is ``field_sd**2 * exp(-distance / lengthscale)``. If the points
    have a time, it is multiplied by ``time_correlation ** steps apart``. ``sb.mle`` gives ML and
    REML estimates, and ``sb.blup`` the classical predictor. After Wikle and Royle, "Spatial
    Statistical Modeling in Biology", section 2.

    Parameters
    ----------
    data
        From ``sb.data.points``, or a grid. Repeated places differ by their noise.
    covariance
        ``"exponential"``, ``"matern32"``, ``"matern52"``, ``"gaussian"`` or ``"spherical"``.
    anisotropy
        Whether the range may depend on direction, as an ellipse.
    varying
        Formulas for the logs of ``"field_sd"`` and ``"lengthscale"``, as in ``{"field_sd":
        "~ elevation", "lengthscale": "~ x + y"}`` (Paciorek and Schervish 2006). Each adds
        ``NAME_slope[term]``, shrunk towards zero, and ``NAME`` is then the value at the mean
        covariates. The targets ``"field_sd"`` and ``"lengthscale"`` map the local values.
    neighbours
        How many earlier sites each is conditioned on in Vecchia's approximation, or None for the
        exact likelihood. ``"auto"`` is exact up to 2,000 values and takes 30 above.
    censored
        As in `glmm`; cells such as ``<0.25`` need no option. With censored values the process
        cannot be integrated out, so the result is a Gaussian `glmm` with the same parameters and
        priors. It takes no time, and its anisotropy needs a Matérn covariance.
    priors
        By name. The defaults are HalfNormal(2.5 sd of y) for ``field_sd``, HalfNormal(sd of y) for
        ``noise_sd``, and a LogNormal ``lengthscale`` whose range is typically 0.3 of the extent.

    Examples
    --------
    >>> model = sb.models.kriging(sb.datasets.load("wheat"), "yield ~ 1")
    >>> list(sb.mle(model).params.index)
    ['coef[Intercept]', 'field_sd', 'noise_sd', 'lengthscale']
    """
    if censored is not None or _holds_text(data, formula):
        if space.axis(data, "T"):
            raise DataError("For censored values over time, use glmm(..., 'gaussian', time=).")
        if varying:
            raise DataError("varying= cannot be used with censored values. Leave one of them out.")
        latent: dict[str, Any] = {
            "anisotropy": anisotropy,
            "neighbours": neighbours,
            "priors": priors,
        }
        return glmm(
            data,
            formula,
            "gaussian",
            choose("covariance", covariance, SHAPES),
            censored=censored,
            **latent,
        )
    options = {"covariance": covariance, "anisotropy": anisotropy, "neighbours": neighbours}
    return SpatialModel(Kriging(data, priors, formula=formula, varying=varying, **options))


def _holds_text(data: Any, formula: str) -> bool:
    if not isinstance(data, xr.Dataset):
        return False
    return data[Formula(formula, data.variables, ("transform",)).response].dtype.kind in "OUT"


class Kriging(Geostatistical):
    kind, title = "kriging", "Bayesian kriging"

    def read(self, priors: Priors, formula: str, **options: Any) -> None:
        self.read_responses(priors, [formula], **options)
