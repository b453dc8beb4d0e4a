"""Several responses, of any families, with correlated fields."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from spatialbayes.data import censored_values, columns
from spatialbayes.errors import DataError
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families import user_defined
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.glmm.specification import TAKES, Mixed
from spatialbayes.parameters.priors import PriorMap, Priors

MOST_RESPONSES = 10
_SIZES = ("exposure", "trials", "known_sd")


def joint(
    data: xr.Dataset,
    formulas: Sequence[str],
    families: str | Sequence[str] = "poisson",
    field: str | None = "auto",
    exposure: Any = None,
    trials: Any = None,
    groups: Sequence[str] = (),
    *,
    time: str | None = None,
    site_effect: bool = False,
    neighbours: int | str | None = "auto",
    over_time: str = "ar1",
    anisotropy: bool = False,
    spacing: float | None = None,
    presence: Any = None,
    known_sd: Any = None,
    censored: Any = None,
    component_intercepts: bool = False,
    priors: PriorMap | None = None,
) -> pm.Model:
    """A `glmm` for each of several responses, whose fields have the ``field_correlation``.

    The fields share their range, ``spatial_share`` or ``dependence``, and their course in time.
    Every other name starts with its response, as in ``NAME_coef`` and ``NAME_field_sd``. After
    Wikle and Royle, "Spatial Statistical Modeling in Biology".

    Parameters
    ----------
    data
        One column per response, missing where it was not observed.
    formulas
        One for each of two to ten responses.
    families, exposure, trials, known_sd, presence
        As in `glmm`: one for every response that can take it, a list in the order of the formulas,
        or a dict by response.
    censored
        As in `glmm`, for all responses, or a list with one option for each.
        The other arguments are those of `glmm`.

    Examples
    --------
    >>> data = sb.datasets.load("nc_sids")
    >>> model = sb.models.joint(data, ["SID74 ~ 1", "SID79 ~ 1"], exposure=["BIR74", "BIR79"])
    >>> model.coords["field_correlation_index"]
    ('SID74, SID79',)
    """
    each = isinstance(censored, list | tuple) and not any(isinstance(c, str) for c in censored)
    options: dict[str, Any] = {"families": families, "exposure": exposure, "trials": trials}
    options |= {"known_sd": known_sd, "presence": presence, "field": field, "time": time}
    options |= {
        "censored": [*map(censored_values.plain, censored)]
        if each
        else censored_values.plain(censored)
    }
    options |= {"groups": [groups] if isinstance(groups, str) else groups or [], "spacing": spacing}
    options |= {"site_effect": site_effect, "neighbours": neighbours, "over_time": over_time}
    options |= {"anisotropy": anisotropy, "component_intercepts": component_intercepts}
    return SpatialModel(Joint(data, priors, formulas=formulas, eigenbasis=None, **options))


class Joint(Mixed):
    kind, title = "joint", "Joint spatial model of several responses"

    def read(
        self,
        priors: Priors,
        formulas: list[str],
        families: Any,
        presence: Any,
        censored: Any,
        **terms: Any,
    ) -> None:
        if not isinstance(formulas, list) or not 2 <= len(formulas) <= MOST_RESPONSES:
            raise DataError(
                f"joint takes a list of 2 to {MOST_RESPONSES} formulas, as in ['wrens ~ forest', "
                "'jays ~ forest']. For one response use sb.models.glmm."
            )
        if isinstance(censored, list) and any(isinstance(own, str) for own in censored):
            raise DataError(
                "Two columns bound one response. Give a list, as in [('low', 'high'), None]."
            )
        bounds = censored if isinstance(censored, list) else [censored] * len(formulas)
        for formula, own in zip(formulas, _each("censored", bounds, formulas), strict=True):
            self.data = censored_values.with_response(self.data, formula, own)
        parsed = [Formula(formula, self.data.variables, TAKES) for formula in formulas]
        names = [formula.response for formula in parsed]
        for name in names:
            if sum(name in (f.response, *f.covariates) for f in parsed) > 1:
                raise DataError(
                    f"{name!r} is a response, so it cannot appear in another formula. The model "
                    "already links the responses through their fields."
                )
        responses = [
            {"formula": formula, "family": family or "poisson", "censored": own}
            for formula, family, own in zip(
                formulas, _each("families", families, names), bounds, strict=True
            )
        ]
        for option, given in (
            {name: terms.pop(name) for name in _SIZES} | {"presence": presence}
        ).items():
            takers = [_takes(own["family"], option) for own in responses]
            for own, value, takes in zip(
                responses, _each(option, given, names), takers, strict=True
            ):
                common = not isinstance(given, list | Mapping) and any(takers)
                own[option] = None if common and not takes else value
        self.arguments["families"] = self.read_responses(priors, responses, **terms)


def _takes(family: Any, option: str) -> bool:
    if option in ("known_sd", "presence"):
        return family == "gaussian" if option == "known_sd" else str(family).startswith("hurdle")
    return user_defined.find(family)[0].sized_by == option


def _each(option: str, given: Any, names: list[str]) -> list[Any]:
    if isinstance(given, Mapping):
        by_name = {columns.find(name, names): value for name, value in given.items()}
        return [by_name.get(name) for name in names]
    if isinstance(given, list) and len(given) != len(names):
        raise DataError(
            f"{option} has {len(given)} entries for {len(names)} formulas. Give one each."
        )
    return (
        [None if own == "" else own for own in given]
        if isinstance(given, list)
        else [given] * len(names)
    )
