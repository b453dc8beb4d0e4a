"""Several responses that share a spatial process."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import xarray as xr

from spatialbayes.errors import DataError
from spatialbayes.formula.syntax import Formula
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.kriging.specification import Geostatistical
from spatialbayes.parameters.priors import PriorMap, Priors

MOST_RESPONSES = 5


def cokriging(
    data: xr.Dataset,
    formulas: Sequence[str],
    covariance: str = "exponential",
    *,
    anisotropy: bool = False,
    ranges: str = "shared",
    neighbours: int | str | None = "auto",
    priors: PriorMap | None = None,
) -> pm.Model:
    """`kriging` of several responses, by a linear model of coregionalisation.

    Responses a and b have covariance ``B[a, b] * correlation(distance / lengthscale)``, plus
    ``N[a, b]`` within one sample. B is made of each ``NAME_field_sd`` and ``field_correlation``,
    and N of each ``NAME_noise_sd`` and ``noise_correlation``.

    Parameters
    ----------
    data
        One column per response, missing where it was not measured.
    formulas
        One for each of two to five responses. The other arguments are those of `kriging`.
    ranges
        ``"separate"`` gives each of the model's independent fields its own ``NAME_lengthscale``.
        The first response has one field, and each later one adds its own to those before it, so
        the order of the formulas matters.

    Examples
    --------
    >>> sales = sb.datasets.load("house").isel(site=slice(0, None, 500))
    >>> model = sb.models.cokriging(sales, ["log_price ~ 1", "yrbuilt ~ 1"])
    >>> model.coords["field_correlation_index"]
    ('log_price, yrbuilt',)
    """
    options = {"covariance": covariance, "anisotropy": anisotropy, "neighbours": neighbours}
    return SpatialModel(Cokriging(data, priors, formulas=formulas, ranges=ranges, **options))


class Cokriging(Geostatistical):
    kind, title = "cokriging", "Bayesian cokriging"

    def read(self, priors: Priors, formulas: list[str], **options: Any) -> None:
        if not isinstance(formulas, list) or not 2 <= len(formulas) <= MOST_RESPONSES:
            raise DataError(
                f"cokriging takes a list of 2 to {MOST_RESPONSES} formulas, as in "
                "['zinc ~ dist', 'lead ~ dist']. For one response use sb.models.kriging."
            )
        parsed = [Formula(formula, self.data.variables, ("transform",)) for formula in formulas]
        for formula in parsed:
            if sum((formula.response in (f.response, *f.covariates)) for f in parsed) > 1:
                raise DataError(
                    f"{formula.response!r} is a response, so it cannot appear in another formula. "
                    "The model already links the responses through their correlations."
                )
        self.read_responses(priors, formulas, **options)
