"""The penalised-complexity prior on BYM2's spatial share (Riebler et al. 2016).

The prior is exponential in the field's distance from one with no spatial part: the root of twice
their Kullback-Leibler divergence. With ``excess`` the eigenvalues of the scaled ICAR's covariance
less 1, the squared distance is ``sum(share * excess - log(1 + share * excess))``. The directions
in which the ICAR sums to zero are left out, so the distance is finite at a share of 1.

The PC priors on sds and lengthscales are common distributions, which `Priors` hands out itself.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from scipy import special, stats
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq, nnls

from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.errors import DataError, DataWarning
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf import fields
from spatialbayes.numerics.gmrf.precision import Gmrf
from spatialbayes.parameters.priors import UNIT, Parameter, Prior, Priors, belief_of

MOST_DENSE = 1000  # nodes whose eigenvalues are all computed
TOLERANCE = 1e-3  # of the distance on a larger graph, relative


def bym2_share(priors: Priors, name: str, adjacency: sp.csr_array) -> Parameter:
    """The share of a BYM2 field's variance that is spatial. Its default prior is flat."""
    flat = Prior("Beta", alpha=1, beta=1)
    if priors.given.get(name, flat).distribution != "PC":
        return priors.parameter(name, flat, UNIT)
    return Parameter(name, _SharePrior(name, priors.take(name, flat), adjacency), name, UNIT)


def spectrum(adjacency: sp.csr_array) -> tuple[Array, Array]:
    """The ``excess`` eigenvalues, and how many times each counts.

    On a large graph a few stand for all: those that give the distances found by factorisation.
    """
    icar = fields.ScaledIcar(adjacency, lambda _: 1.0)
    if icar.size <= MOST_DENSE:
        precisions = np.linalg.eigvalsh(icar.pieces[0].toarray())[icar.size - icar.rank :]
        return 1.0 / precisions - 1.0, np.ones(icar.rank)
    scales = fields.scale_factors(adjacency)[graphs.components(adjacency)]
    trace = np.sum(fields.IcarCovariance(adjacency).diagonal() / scales)
    mixture = Gmrf([icar.roots[0], sp.eye_array(icar.size, format="csr")], icar.constraints)
    least = 0.5 / icar.pieces[0].diagonal().max()  # no eigenvalue is below this or above the trace
    shares = special.expit(np.linspace(np.log(0.3 / trace), -np.log(0.1 * least), 33))
    logs = np.array([mixture.measured_log_determinant([1.0 - share, share]) for share in shares])
    squares = shares * (trace - icar.rank) - logs + icar.unit_log_determinant
    excess = np.geomspace(least, trace, 600) - 1.0
    parts = (shares[:, None] * excess - np.log1p(shares[:, None] * excess)) / squares[:, None]
    sizes, held_out = np.linalg.norm(parts, axis=0), np.arange(len(shares)) % 4 == 2
    fitted = parts[~held_out] / sizes
    counts = nnls(fitted, np.ones(len(fitted)), maxiter=100_000)[0] / sizes
    if (error := np.abs(np.sqrt(parts @ counts) - 1.0).max()) > TOLERANCE:
        warnings.warn(
            f"On this graph the distance behind the PC prior on the spatial share is off by up to "
            f"{error:.1%}. The stated probability still holds. A Beta prior is exact.",
            DataWarning,
            stacklevel=2,
        )
    return excess[counts > 0], counts[counts > 0]


def _distance(share: Any, excess: Any, counts: Any, xp: Any = np) -> tuple[Any, Any]:
    """The distance and its slope, with the share factored out so that both hold at zero."""
    t, weights = share[..., None] * excess, counts * excess**2
    small = xp.abs(t) < 1e-3
    safe = xp.where(small, 1.0, t)
    series = 1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5))
    bend = xp.where(small, series, (safe - xp.log1p(safe)) / safe**2)
    root = xp.sqrt((weights * bend).sum(axis=-1))
    return share * root, (weights / (1.0 + t)).sum(axis=-1) / (2.0 * root)


class _SharePrior(Prior):
    """A belief about the share, on one graph."""

    def __init__(self, name: str, belief: Prior, adjacency: sp.csr_array) -> None:
        super().__init__("PC", **belief.parameters)
        threshold, log_below, _ = belief_of(belief)
        if threshold >= 1:
            raise DataError(f"{name} lies between 0 and 1, so {belief} needs a threshold below 1.")
        self.spectrum, below = spectrum(adjacency), np.exp(log_below)
        near, far = _distance(np.array([threshold, 1.0]), *self.spectrum)[0]

        def surplus(rate: float) -> float:
            return float(np.expm1(-rate * near) / np.expm1(-rate * far) - below)

        if surplus(1e-9 / far) >= 0:
            raise DataError(
                f"A PC prior shrinks {name} towards 0, so on this graph it puts more than "
                f"{near / far:.3f} below {threshold:g}, but {belief} puts {below:.3g} there. "
                "State a higher probability below it, or use a Beta prior."
            )
        self.rate = brentq(surplus, 1e-9 / far, 50.0 / near, xtol=1e-14)
        self.mass = -np.expm1(-self.rate * far)  # of the exponential, up to a share of 1

    def log_density(self, share: Any, spectrum: Any, xp: Any = np) -> Any:
        distance, slope = _distance(share, spectrum[0], spectrum[1], xp)
        return np.log(self.rate / self.mass) - self.rate * distance + xp.log(slope)

    def _frozen(self) -> Any:
        return _ShareDistribution(self)

    def _add(self, name: str, **options: Any) -> Tensor:
        frozen, spectrum = self._frozen(), [shared(part) for part in self.spectrum]

        def log_density(share: Tensor) -> Tensor:
            inside = (share >= 0) & (share <= 1)
            return pt.switch(inside, self.log_density(share, spectrum, pt), -np.inf)

        return pm.CustomDist(
            name,
            logp=log_density,
            random=partial(_draw, frozen),
            support_point=lambda variable, *_: pt.full_like(variable, frozen.median()),
            **{"default_transform": pm.distributions.transforms.logodds} | options,
        )


def _draw(frozen: Any, rng: np.random.Generator, size: Any = None) -> Array:
    return np.asarray(frozen.rvs(size=size, random_state=rng))


class _ShareDistribution(stats.rv_continuous):
    def __init__(self, prior: _SharePrior) -> None:
        super().__init__(a=0.0, b=1.0, name="share")
        shares = np.r_[0.0, special.expit(np.linspace(-20.0, 20.0, 801)), 1.0]
        distances, slopes = _distance(shares, *prior.spectrum)
        self.prior, self.share_at = prior, CubicHermiteSpline(distances, shares, 1.0 / slopes)

    def _logpdf(self, x: Array) -> Any:
        return self.prior.log_density(x, self.prior.spectrum)

    def _ppf(self, q: Array) -> Any:
        return self.share_at(-np.log1p(-q * self.prior.mass) / self.prior.rate)
