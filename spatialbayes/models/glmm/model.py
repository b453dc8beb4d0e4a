"""Generalised linear mixed models on areas, grids and points."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import xarray as xr

from spatialbayes.data import censored_values
from spatialbayes.latent.observations import Size
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.glmm.specification import Mixed
from spatialbayes.parameters.priors import PriorMap, Priors


def glmm(
    data: xr.Dataset,
    formula: str,
    family: str = "poisson",
    field: str | None = "auto",
    exposure: str | float | None = None,
    trials: str | int | None = None,
    groups: Sequence[str] = (),
    *,
    time: str | None = None,
    site_effect: bool = False,
    neighbours: int | str | None = "auto",
    over_time: str = "ar1",
    anisotropy: bool = False,
    spacing: float | None = None,
    presence: str | None = None,
    known_sd: str | float | None = None,
    censored: Any = None,
    component_intercepts: bool = False,
    priors: PriorMap | None = None,
) -> pm.Model:
    """A regression with a spatial random effect: ``link(mean) = x @ coef + field + groups``.

    Parameters
    ----------
    data
        Areas, a grid or points. For several rows per area, see ``sb.data.join``; a response with a
        further dimension, such as ``(year, area)``, works too.
    formula
        It may hold ``offset(...)``, ``(1 | g)``, ``(1 + x | g)`` and ``field(x)``, a slope that
        varies in space; and for the Gaussian family ``log(y) ~`` or ``sqrt(y) ~``.
    family
        For counts: ``"poisson"``, ``"negative_binomial"``, ``"zero_inflated_poisson"``,
        ``"hurdle_negative_binomial"``, ``"binomial"`` or ``"beta_binomial"``. For amounts:
        ``"gamma"`` or ``"lognormal"``, or with zeros ``"tweedie"``, ``"hurdle_gamma"`` or
        ``"hurdle_lognormal"``. Also ``"gaussian"``, ``"student"``, ``"beta"``, ``"ordinal"``, or
        a name given to ``sb.extend.register_family``.
    field
        ``"bym2"``, ``"icar"``, ``"leroux"``, ``"car"`` or None. ``"auto"`` is BYM2 for Poisson and
        binomial counts, and with ``known_sd``. It is ICAR for the other families and for 0/1 data,
        whose own noise cannot be told from BYM2's independent part. With ``time`` it is Leroux's.
        On points, the field is a Gaussian process: name a covariance of `kriging`, by default
        exponential, or with ``time`` Matérn 3/2.
    exposure
        A column that multiplies a count's or amount's mean, such as expected cases. Not its log.
    trials
        The binomial's trials: a column or a number. Default: 1.
    groups
        Columns whose levels each get an independent normal effect, as with ``(1 | g)``.
    time
        A column of evenly spaced times or dates, over which a field on a graph follows an AR(1).
        Points get a lasting field and one for each time, with ``time_field_sd``.
    over_time
        How the latter go on: ``"ar1"``, ``"independent"`` or ``"random_walk"``.
    anisotropy
        On points, whether the range may depend on direction.
    spacing
        With ``time`` or ``anisotropy``, a Gaussian process lies on a lattice. This is the distance
        between its nodes, if ``fit.check()`` finds the library's choice too coarse.
    presence
        A hurdle's formula for being above zero, as in ``"~ depth"``. Default: the same terms.
    known_sd
        The column of each Gaussian value's standard error, which takes the place of ``noise_sd``.
    censored
        Cells such as ``<5``, ``>100`` and ``1-9`` need no option. ``{"Suppressed": (0, 9)}`` gives
        a word's bounds, and the key None those of empty cells. ``("low", "high")`` names two
        columns of bounds: equal for an exact value, and empty for no bound.
    component_intercepts
        Whether each connected part of the map gets its own intercept.
    site_effect
        On points, whether each place also has an independent effect, with ``site_sd``.
    neighbours
        On points, how many earlier places each is conditioned on, or None for the exact process.
        ``"auto"`` is exact up to 250 places and takes 15 above.
    priors
        By parameter name. The model's card lists the defaults.

    Examples
    --------
    >>> data = sb.datasets.load("nc_sids")
    >>> model = sb.models.glmm(data, "SID74 ~ I(NWBIR74 / BIR74)", exposure="BIR74", field="bym2")
    >>> [variable.name for variable in model.free_RVs][:2]
    ['field_sd', 'spatial_share']
    """
    groups = [groups] if isinstance(groups, str) else groups or []
    response: dict[str, Any] = {"formula": formula, "family": family, "presence": presence}
    response |= {"exposure": exposure, "trials": trials, "known_sd": known_sd}
    terms: dict[str, Any] = {
        "groups": groups,
        "time": time,
        "site_effect": site_effect,
        "neighbours": neighbours,
    }
    terms |= {"over_time": over_time, "anisotropy": anisotropy, "spacing": spacing}
    options = {
        "censored": censored_values.plain(censored),
        "component_intercepts": component_intercepts,
    }
    return SpatialModel(
        Glmm(data, priors, **response, field=field, eigenbasis=None, **terms, **options)
    )


class Glmm(Mixed):
    kind, title = "glmm", "Spatial generalised linear mixed model"

    def read(
        self,
        priors: Priors,
        formula: str,
        family: str,
        exposure: Size,
        trials: Size,
        known_sd: Size = None,
        presence: str | None = None,
        censored: Any = None,
        **terms: Any,
    ) -> None:
        response = {
            "formula": formula,
            "family": family,
            "presence": presence,
            "censored": censored,
        }
        sizes = {"exposure": exposure, "trials": trials, "known_sd": known_sd}
        (self.arguments["family"],) = self.read_responses(priors, [response | sizes], **terms)
