"""Maximum likelihood, for the models that have no latent field."""

from dataclasses import dataclass

import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_limits

from spatialbayes.errors import DataError, choose, warn
from spatialbayes.models import original_units
from spatialbayes.models.base import Maximum, Specification, specification_of


@dataclass(frozen=True, eq=False)
class Estimate:
    """``aic`` counts every entry of ``params``, the noise included; ``n`` is the observations.

    For a Gibbs process ``method`` is ``"composite"``: ``loglik`` is the log pseudolikelihood, and
    ``aic`` counts its effective parameters. Never set those against a true likelihood's.
    """

    params: pd.Series
    loglik: float
    aic: float
    n: int
    method: str

    def __repr__(self) -> str:
        head = f"{self.method.upper()}, n = {self.n}: loglik {self.loglik:.3f}, AIC {self.aic:.3f}"
        if self.method == "composite":
            head = head.replace("loglik", "log pseudolikelihood").replace("AIC", "composite AIC")
        return f"{head}\n{self.params.to_string()}"


def mle(model: pm.Model, method: str = "ml") -> Estimate:
    """Maximum likelihood estimates by profile likelihood, labelled as in ``fit.summary()``.

    Priors play no part. ``method="reml"`` is for a linear trend; its AIC compares only models with
    the same formula. After ``log(y) ~`` or ``sqrt(y) ~`` the estimates are on that scale, but the
    log likelihood is that of ``y`` itself, so the AIC of ``"ml"`` compares transforms.
    """
    specification = specification_of(model)
    maximum = maximised(specification, method)
    loglik = float(maximum.loglik)
    if cause := original_units.lacks_density(specification):
        warn(f"The log likelihood and AIC are NaN. {cause}")
        loglik = float("nan")
    elif any(scored.transform for scored in specification.scored):
        loglik += float(original_units.log_jacobians(specification).sum())
    params = pd.Series(specification.labelled(maximum.values), name="estimate")
    count: float = len(params)
    if maximum.penalty is not None:
        count, method = maximum.penalty, "composite"
    aic = 2.0 * (count - loglik)
    return Estimate(params, loglik, aic, maximum.n, method)


def maximised(specification: Specification, method: str) -> Maximum:
    require_unpenalised(specification)
    with threadpool_limits(1):
        return specification.maximise(choose("method", method, ("ml", "reml")))


def require_unpenalised(specification: Specification) -> None:
    if specification.smooth_sds:
        raise DataError(
            "s() gets its smoothness from a prior, which only sb.fit uses. Write bs(x, df=4) for "
            "a spline with no penalty."
        )
