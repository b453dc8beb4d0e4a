"""The factory of point processes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from spatialbayes.data.pattern import collection
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.point_process.cox.model import CoxProcess
from spatialbayes.models.point_process.gibbs import interactions
from spatialbayes.models.point_process.gibbs.interactions import Interaction
from spatialbayes.models.point_process.several.cox import PooledCox
from spatialbayes.models.point_process.several.gibbs import PooledProcess
from spatialbayes.models.point_process.single import PointProcess
from spatialbayes.parameters.priors import PriorMap


def point_process(
    data: xr.Dataset | Mapping[Any, xr.Dataset],
    formula: str = "~ 1",
    interaction: Interaction | Mapping[str, Any] | None = None,
    *,
    field: str | None = None,
    spacing: float | None = None,
    varying: Sequence[str] | None = None,
    border: float | str = "auto",
    quadrature: int | str = "auto",
    priors: PriorMap | None = None,
) -> pm.Model:
    """``log conditional intensity(u) = x(u) @ coef + interaction * statistic(u)``.

    With an interaction, the posterior rests on the pseudolikelihood, flattened to the sandwich
    covariance so that its intervals are valid. ``sb.mle`` gives its maximum. With a field,
    ``field(u)`` takes the place of the last term, and the likelihood is a true one.

    Parameters
    ----------
    data
        From ``sb.data.pattern``, or several as ``{label: pattern}``.
    formula
        The trend, in the layers, ``x``, ``y`` and the mark, perhaps with ``offset(log(effort))``.
        Intensities are per unit area and type. With several patterns, ``pattern`` is the label.
    interaction
        ``sb.patterns.Strauss``, ``MultiStrauss``, ``Geyer``, ``AreaInteraction`` or ``Hybrid``; or
        None for a Poisson process. The parameter ``interaction`` is the log of its gamma.
    field
        ``"matern32"``, ``"matern52"`` or ``"exponential"``, in place of an interaction, for a
        log-Gaussian Cox process.
    spacing
        Between the nodes of the field's lattice. By default it suits the range that a pilot finds.
    varying
        What differs between several patterns, with partial pooling: terms of the formula, and
        ``"interaction"``. The rest is shared. Default: ``"Intercept"`` and any interaction.
    border
        Points nearer than this to the window's edge count only as neighbours. By default it is the
        interaction's reach, which removes edge effects.
    quadrature
        Cells along the window's longer side. By default they double until the estimate settles; a
        field starts from two for each spacing.
    priors
        ``coef[term]``, ``coef``, ``coef_at_mean``, and a Normal on ``interaction``: N(0, 5). Also
        ``field_sd``, ``lengthscale`` or ``range``, and ``pattern_sd[term]``.

    Examples
    --------
    >>> trees = np.random.default_rng(0).uniform(0, 100, (80, 2))  # simulated
    >>> data = sb.data.pattern(pd.DataFrame(trees, columns=["x", "y"]), (0, 100, 0, 100))
    >>> model = sb.models.point_process(data, "~ x", sb.patterns.Geyer(r=5, saturation=2))
    >>> list(sb.mle(model).params.index)
    ['coef[Intercept]', 'coef[x]', 'interaction']
    """
    options: dict[str, Any] = {"formula": formula, "quadrature": quadrature, "priors": priors}
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = collection.pack(data)
    if several := collection.is_packed(data):
        options["varying"] = [varying] if isinstance(varying, str) else varying
    elif varying is not None:
        raise DataError("varying= needs several patterns. Pass data as {label: pattern}.")
    if field is None:
        if spacing is not None:
            raise DataError("spacing= needs a field such as 'matern32'. Leave it out.")
        types = Pattern.of(next(iter(collection.split(data).values())) if several else data).types
        described = interactions.as_data(interactions.parse(interaction), types)
        kind = PooledProcess if several else PointProcess
        return SpatialModel(kind(data, interaction=described, border=border, **options))
    if interaction is not None or border not in ("auto", 0):
        raise DataError(
            "A Cox process has no interaction or border: given its field, the points are "
            "independent. Give field= or interaction=, and compare their envelopes."
        )
    cox = PooledCox if several else CoxProcess
    return SpatialModel(cox(data, field=field, spacing=spacing, **options))
