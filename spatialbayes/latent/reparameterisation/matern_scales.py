"""Joint coordinates for a lattice field's sds, lengthscale and time correlation.

The data fix an sd over a power of the lengthscale better than either. Of a lasting field plus an
AR(1) they fix the variance that is new at each time and the variance that carries over, but hardly
the AR(1)'s share of the latter. So the parameters lie on curved ridges, and the sampler moves those
quantities instead. PyMC's variables stay as they are, and so does the posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special, stats

from spatialbayes.backend.ops import Tensor
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation.scales import transform_for
from spatialbayes.latent.terms.lattice_field import LatticeField
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import UNIT, Parameter, to_scipy

_MOST_DOUBT = 0.3  # in the log sd of what is new at each time; if it may vanish, the share funnels


@dataclass(frozen=True)
class MaternScales:
    """``parameters`` are the lengthscale, the sds and perhaps the correlation.

    At the pilot their logs or logit are ``origin``, and the moving sds are ``sds``. Those grow as
    ``powers`` of the lengthscale. ``share`` is the AR(1)'s, if the correlation takes part.
    """

    parameters: Sequence[Parameter]
    origin: Sequence[float]
    sds: Sequence[float]
    powers: Sequence[float]
    share: float | None

    def unbounded(self, position: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
        """The logs and the logit, and the log Jacobian. The pilot's position stays where it is."""
        moved = [now - then for now, then in zip(position, self.origin, strict=True)]
        logs, volume = [], 0.0
        for k, (sd, power) in enumerate(zip(self.sds, self.powers, strict=True), 1):
            log = np.log(sd) + moved[k]
            if transform := transform_for(self.parameters[k], sd):
                log, slope = pt.log(transform.backward(log)), transform.log_jac_det(log)
                volume = volume + slope - log
            logs.append(log + power * moved[0])
        if self.share is None:
            return [position[0], *logs], volume
        (carried, new), probit = logs, special.ndtri(self.share) + 0.5 * moved[3]
        own, rest = (pt.log(0.5 * pt.erfc(sign * probit / np.sqrt(2))) for sign in (-1, 1))
        logit = own + 2 * (carried - new)
        volume = volume + stats.norm.logpdf(0) + np.log(0.5) - probit**2 / 2 - own - rest
        return [position[0], carried + rest / 2, new + pt.softplus(logit) / 2, logit], volume


def matern_scales(regression: Regression) -> list[MaternScales]:
    """For each lattice field whose parameters are its own, with priors on all their range."""
    found, pilot = list[MaternScales](), regression.pilot
    owners = [p.name for term in regression.terms for p in term.parameters]
    names = regression.hyperparameter_names
    for term in regression.terms:
        if not isinstance(term, LatticeField) or pilot.information is None:
            continue
        count = len(term.effects)
        own = [term.length, *term.parameters[:count]]
        own += [p for p in term.parameters[count:] if p.limits == UNIT]
        if not all(_plain(p) and owners.count(p.name) == 1 for p in own):
            continue
        at = [names.index(p.name) for p in own]
        covariance = np.linalg.inv(pilot.information)[np.ix_(at, at)]
        values = [float(pilot.values[p.name]) for p in own]
        sds, slopes, share = values[1 : 1 + count], np.eye(len(own))[1 : 1 + count], None
        if len(own) > 1 + count:
            if carried := _carried_and_new(values[1], values[2], values[3], covariance):
                sds, slopes, share = carried
            else:
                own, values = own[:-1], values[:-1]
        powers = np.clip(slopes @ covariance[0] / covariance[0, 0], 0, term.lattice.smoothness)
        origin = [float(p.unbounded(value)) for p, value in zip(own, values, strict=True)]
        found.append(MaternScales(own, origin, sds, powers.tolist(), share))
    return found


def _carried_and_new(
    lasting_sd: float, changing_sd: float, rho: float, covariance: Array
) -> tuple[list[float], Array, float] | None:
    """Under an AR(1): those two sds, their logs' slopes in the parameters, and its share."""
    new = np.array([0, 0, 1, -rho / 2])
    if not new @ covariance @ new < _MOST_DOUBT**2:
        return None
    lasting, changing = lasting_sd**2, changing_sd**2
    share = changing * rho / (lasting + changing * rho)
    sds = [(lasting + changing * rho) ** 0.5, (changing * (1 - rho)) ** 0.5]
    return sds, np.array([[0, 1 - share, share, share * (1 - rho) / 2], new]), share


def _plain(parameter: Any) -> bool:
    return type(parameter) is Parameter and to_scipy(parameter.prior).support() == parameter.limits
