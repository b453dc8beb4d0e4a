"""Going beyond the factories: your own family or term in their models, or their fields in yours."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import columns, validation
from spatialbayes.data.geometry import lattice
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError, choose
from spatialbayes.latent.families import user_defined
from spatialbayes.latent.families.registry import FAMILIES, HURDLES
from spatialbayes.latent.terms import graph_field
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.models.base import specification_of
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import PriorMap, Priors

__all__ = ["add_term", "field", "register_family"]


def register_family(
    name: str,
    *,
    log_density: Callable[..., Tensor],
    draw: Callable[..., Array],
    moments: Callable[..., tuple[Array, Array]],
    link: str,
    parameters: PriorMap | None = None,
    discrete: bool = False,
) -> None:
    """Make ``glmm(..., family=name)`` fit, predict, simulate and score a distribution of yours.

    Each function works elementwise on the linear predictor ``eta``, and takes the family's own
    parameters by name. A saved fit holds no code, so register the family before ``sb.load``.

    Parameters
    ----------
    log_density
        ``(y, eta, **parameters)``, in PyTensor or with ``pm.logp``, constants included.
    draw, moments
        ``(rng, eta, **parameters)`` gives new responses, and ``(eta, **parameters)`` their mean
        and variance, in NumPy.
    link
        ``"identity"``, ``"log"`` or ``"logit"``: roughly how ``eta`` follows from the mean, which
        centres the default priors. Under ``"log"``, the log of ``exposure=`` is added to ``eta``.
    parameters
        The default prior of each, whose support is the parameter's range.
    discrete
        Whether the responses are counts.
    """
    if not isinstance(name, str) or name in FAMILIES | HURDLES:
        raise DataError(f"A family needs a name of its own, not {name!r}.")
    attributes = {
        "label": name,
        "link": choose("link", link, user_defined.LINKS),
        "sized_by": "exposure" if link == "log" else None,
        "ratio": {"log": "ratio", "logit": "odds ratio"}.get(link),
        "equation": f"{name}({', '.join(['η', *(parameters or ())])})",
        "discrete": choose("discrete", discrete, (True, False)),
        "functions": {"log_density": log_density, "draw": draw, "moments": moments},
        "defaults": Priors(parameters).given,
    }
    user_defined.REGISTERED[name] = type(name, (user_defined.UserFamily,), attributes)


def add_term(model: pm.Model, term: Callable[[Callable[[str], Array]], Tensor]) -> None:
    """Add a term to the linear predictor of a factory's model, in place.

    Sample the result with ``pm.sample``. ``sb.fit`` refuses it, since the library could not carry
    the term into predictions and scores.

    Parameters
    ----------
    model
        From ``glmm``, ``car_regression``, ``deforestation``, or ``two_stage`` for its cover.
    term
        Called inside the model with a function that gives any column at the observations. It may
        create variables, and returns one value for each observation.

    Examples
    --------
    >>> model = sb.models.car_regression(sb.datasets.load("wheat"), "yield ~ row")
    >>> def wave(column):
    ...     return pm.HalfNormal("height") * pm.math.sin(column("col") + pm.Normal("phase"))
    >>> sb.extend.add_term(model, wave)
    >>> [variable.name for variable in model.free_RVs][-2:]
    ['height', 'phase']
    """
    specification = specification_of(model, extended=True)
    if specification.additive is None:
        raise DataError(
            f"The predictor of {specification.kind} is built into its likelihood. Put the term in "
            "the formula, or write your own model with sb.extend.field."
        )
    rows, node = specification.scored[0].rows, model[specification.additive].owner

    def column(name: str) -> Array:
        values = rows.column(name)
        advice = "Fill it in, or set the response to NaN there."
        validation.refuse(columns.is_missing(values), name, "missing", advice, rows.names)
        return values

    with model:
        added = pt.as_tensor(term(column))
    if added.ndim > 1 or added.type.shape not in ((), (None,), (len(rows),)):
        raise DataError(f"The term has shape {added.type.shape}, but needs ({len(rows)},).")
    predictor = node.inputs[2]  # after the generator and the size
    node.inputs[2] = predictor.type.filter_variable(predictor + added)
    model._extended = True


def field(
    name: str,
    data: xr.Dataset,
    sd: Tensor,
    kind: str = "icar",
    *,
    share: Tensor = None,
    information: float | xr.DataArray = 1.0,
) -> Tensor:
    """Add one of ``glmm``'s fields to the PyMC model in context, and return it.

    It is laid out like the areas, or like the grid's ``(y, x)`` with 0 where every layer is nodata.
    Its zero sums are exact, and islands and components are treated as in ``glmm``.

    Parameters
    ----------
    sd
        Its ``field_sd``: a number or a variable.
    kind
        ``"icar"``, ``"bym2"``, ``"leroux"`` or ``"car"``.
    share
        Between 0 and 1, for all but ``"icar"``: the ``spatial_share`` or the ``dependence``.
    information
        Roughly the precision that your data give each unit, such as its count under a log link. It
        only chooses the sampler's coordinates.

    Examples
    --------
    >>> data = sb.datasets.load("nc_sids")
    >>> with pm.Model():
    ...     risk = sb.extend.field("risk", data, pm.HalfNormal("sd"), information=data["SID74"])
    ...     rate = data["BIR74"].values * pm.math.exp(pm.Normal("level", -6) + risk)
    ...     deaths = pm.Poisson("deaths", rate, observed=data["SID74"].values)
    >>> risk.type.shape
    (100,)
    """
    if pm.Model.get_context(error_if_none=False) is None:
        raise DataError("Call sb.extend.field inside `with pm.Model():`.")
    if (choose("kind", kind, graph_field.FIELDS) == "icar") != (share is None):
        raise DataError("Give share= for every kind of field but 'icar'.")
    data = lattice.prepare(data)
    dims = AREAS if "area" in data.dims else GRID
    if not set(dims) <= set(data.dims):
        raise DataError("These fields need areas or a grid. On points, use PyMC's own pm.gp.")
    rows = Rows.over(data.assign(_information=xr.DataArray(information)), dims)
    graph = Rows.over(data, dims).inside().lattice()
    precision = np.nan_to_num(rows.column("_information"))[graph.index]
    if precision.min() < 0:
        raise DataError("information is a precision, so it cannot be negative.")
    coords = {"area" if dims == AREAS else f"{name}_pixel": graph.labels}
    values = {
        "sd": pt.as_tensor(sd, dtype="float64"),
        "share": pt.as_tensor(0.0 if share is None else share, dtype="float64"),
    }
    total = None
    for part, gmrf in graph_field.parts_of(kind, graph.linked(), "sd", "share").items():
        effect = Effect(name + part, coords, gmrf, np.arange(gmrf.size))
        own = effect.add_near_prior(values, {"sd": 0.5, "share": 0.5}, precision)
        total = own if total is None else total + own
    if dims == AREAS:
        return pt.specify_shape(total, rows.shape)
    placed = pt.zeros(len(rows))[shared(graph.index)].set(total).reshape(rows.shape)
    return pt.specify_shape(placed, rows.shape)
