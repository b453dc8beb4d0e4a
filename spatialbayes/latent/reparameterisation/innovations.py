"""Sampling all of a regression's effects at once, through their standard normal innovations.

Most modes of a large field are beyond the data's reach, so departures from the conditional mean are
non-centred in every parameter but each effect's overall scale. The mean, where the data are
precise, is held still in the field's own units. Nothing here changes the posterior.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import StandardNormal
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.reparameterisation.fields import Reparameterisation
from spatialbayes.latent.reparameterisation.information import precision_gain
from spatialbayes.latent.reparameterisation.roots import Root, root_of
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array, dots, kernel
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.low_rank import InverseRoot

NAME = "innovations"


def add_effects(
    sampled: Reparameterisation, change: Tensor, name: str
) -> tuple[list[Tensor], list[Tensor]]:
    """Like `Reparameterisation.add_effects`."""
    regression, values, guide = sampled.regression, sampled.values, _Guide(sampled)
    effects, owners = regression.effects, {e.name: t for t in regression.terms for e in t.effects}
    roots = [root_of(e.field, owners.get(e.name), values) for e in effects]
    fields: dict[str, Any] = {effect.name: effect.field for effect in effects}
    progress, parts = pt.stack(sampled.progress), dict[str, Tensor]()
    loadings, means, ratios = pt.concatenate([np.ones(1), change, progress]), [], []
    for k, (effect, root, rows) in enumerate(zip(effects, roots, guide.means(), strict=True)):
        mean = ops.combine(loadings, shared(root.to_basis(rows)))
        parts[effect.name] = mean - effect.centre(values, parts)
        ratio, shrinkage = guide.scales(k, values, progress, pt)
        means.append(root.whiten(parts[effect.name]) * (shrinkage / fields[effect.name].sd(values)))
        ratios.append(ratio)
    model = pm.modelcontext(None)
    inputs = [pt.concatenate(means), pt.stack([pt.stack(own) for own in zip(*ratios, strict=True)])]
    w = _Innovations(guide).add(name, inputs, None)
    totals, whole = dict.fromkeys(regression.members, 0.0), []
    for effect, root, own in zip(effects, roots, _split(w, np.diff(guide.ends)), strict=True):
        parts[effect.name] = root.colour(own) * fields[effect.name].sd(values)
        whole.append(root.from_basis(parts[effect.name] + effect.centre(values, parts)))
        model.add_coords({dim: at for dim, at in effect.coords.items() if dim not in model.coords})
        pm.Deterministic(effect.name, whole[-1].reshape(effect.shape), dims=tuple(effect.coords))
        member = regression.home(effect)[0]
        totals[member] = totals[member] + effect.at(whole[-1], member.observed)
    for effect, root in zip(effects, roots, strict=True):
        if effect.parts:
            _add_bym2_parts(effect, root, parts[effect.name], values)
    return list(totals.values()), whole


def _add_bym2_parts(effect: Effect, root: Root, total: Tensor, values: Values) -> None:
    """The structured part given the total, on which no data bear, and the rest."""
    space: Any = getattr(effect.field, "space", effect.field)
    dims = tuple(effect.coords)
    spatial = values[space.names[1]] * space.variances / space.amplitudes(values, pt) ** 2
    normals = StandardNormal(effect.field.size).add(f"{effect.name}_split", [], None)
    spread = pt.sqrt(spatial * (1 - spatial) + 1e-30) * space.sd(values)
    modes = ops.scale_layers(total, spatial) + ops.scale_layers(root.colour(normals), spread)
    for name, own in zip(effect.parts, (modes, total - modes), strict=True):
        pm.Deterministic(name, root.from_basis(own).reshape(effect.shape), dims=dims)


def _split(whole: Tensor, sizes: Array) -> Sequence[Tensor]:
    return pt.split(whole, sizes) if len(sizes) > 1 else [whole]


class _Guide:
    def __init__(self, sampled: Reparameterisation) -> None:
        self.regression, self.pilot = regression, pilot = sampled.regression, sampled.pilot
        covariance: Any = pilot.covariance
        self.roots, self.fields = covariance.roots, covariance.roots.fields
        self.ends = np.r_[0, self.roots.cuts]
        self.root = InverseRoot.of(
            covariance.seen, covariance.pulled, self.ends[-1], regression.ends[-1]
        )
        self.shares, self.slopes = [], []
        for k, (field, mean) in enumerate(zip(self.fields, self._unmixed(pilot), strict=True)):
            white, padded = field.whiten(pilot.values, mean), np.zeros(self.ends[-1])
            padded[self.ends[k] : self.ends[k + 1]], square = white, white @ white + 1e-300
            # The share of the prior in what holds the mean back, and how each parameter adds to it.
            self.shares.append(min(np.sum(self.root.transposed(padded) ** 2) / square, 0.98))
            squares = [np.sum(field.whiten(own.values, mean) ** 2) + 1e-300 for own in pilot.nudged]
            self.slopes.append(np.log(np.array(squares) / square))

    def _unmixed(self, pilot: Any) -> list[Array]:
        unmixing = np.linalg.inv(self.regression.mixing(pilot.values))
        return self.roots.mix(self.roots.split(pilot.latent), self._tidy(unmixing))

    def _tidy(self, matrix: Array) -> Array:
        return np.where(np.equal.outer(*[np.diff(self.ends)] * 2), matrix, 0.0)

    def scales(self, k: int, values: Values, progress: Any, xp: Any = np) -> tuple[list[Any], Any]:
        """An effect's prior and data precisions, over the pilot's; and its mean's shrinkage."""
        sd = self.fields[k].sd
        prior = (sd(self.pilot.values) / sd(values)) ** 2 * xp.exp(
            (progress * self.slopes[k]).sum()
        )
        data = precision_gain(self.regression, k, values)
        return [prior, data], 1.0 / (1.0 + self.shares[k] * (prior / data - 1.0))

    def means(self) -> list[Array]:
        """By effect: its mean before shrinkage, then slopes in the coefficients and progress."""
        pilot, rows = self.pilot, []
        for unit, nudged in zip(np.eye(len(pilot.nudged)), pilot.nudged, strict=True):
            moved = {p.name: nudged.values[p.name] for p in self.regression.hyperparameters}
            values = self.regression.complete(pilot.values | moved)
            parts = [
                e / self.scales(k, values, unit)[1] for k, e in enumerate(self._unmixed(nudged))
            ]
            mean = np.concatenate(self.roots.mix(parts, self.regression.mixing(values)))
            rows.append(mean - pilot.latent - pilot.response @ (nudged.coef - pilot.coef))
        return list(self.roots.split(np.vstack([pilot.latent, pilot.response.T, *rows])))


@kernel
def _scaled(z: Array, ratios: Array, shares: Array, ends: Array) -> tuple[Array, Array, Array]:
    """``z`` times each coordinate's relative sd, the log of their product, and those sds."""
    sd, log_volume, product = np.empty(len(z)), 0.0, 1.0
    for k in range(len(ends) - 1):
        own, share, prior, data = (
            sd[ends[k] : ends[k + 1]],
            shares[ends[k] :],
            ratios[0, k],
            ratios[1, k],
        )
        for i in range(len(own)):
            own[i] = 1.0 / np.sqrt(data + share[i] * (prior - data))
    for i in range(len(z)):  # one logarithm serves many factors
        product *= sd[i]
        if not 1e-100 < product < 1e100:
            log_volume, product = log_volume + np.log(product), 1.0
    return z * sd, np.full(1, log_volume + np.log(product)), sd


@kernel
def _scaled_transposed(
    by_u: Array, by_volume: Array, u: Array, sd: Array, shares: Array, ends: Array
) -> tuple[Array, Array]:
    by_precision, by_ratios = (
        -0.5 * sd * sd * (by_u * u + by_volume[0]),
        np.empty((2, len(ends) - 1)),
    )
    for k in range(len(ends) - 1):
        own = by_precision[ends[k] : ends[k + 1]]
        by_ratios[0, k] = dots(own, (shares[ends[k] :],))[0]
        by_ratios[1, k] = own.sum() - by_ratios[0, k]
    return by_u * sd, by_ratios


_backward = ops.Kernel(_scaled_transposed, (1, 2))
_scale = ops.Kernel(
    _scaled, (1, 1, 1), lambda x, out, by: _backward(by[0], by[1], out[0], out[2], *x[2:]), public=2
)


class _Innovations(StandardNormal):
    """Its inputs are the mean, and by effect the prior's and the data's relative precisions."""

    def __init__(self, guide: _Guide) -> None:
        root, self.sizes = guide.root, np.diff(guide.ends)
        super().__init__(int(guide.ends[-1]))
        self.root = root
        self.tables = shared(np.minimum(root.variances, 1.0)), shared(guide.ends.astype(np.int64))
        self.vectors, self.scale = shared(root.vectors, pooled=False), shared(root.scale)

    def _turned(self, u: Tensor, factors: Array) -> Tensor:
        if not factors.size:
            return u
        return u + ops.combine(ops.times(u, self.vectors) * (factors - 1), self.vectors)

    def _by_effect(self, values: Tensor, factors: Tensor) -> Tensor:
        return pt.concatenate(
            [own * factors[k] for k, own in enumerate(_split(values, self.sizes))]
        )

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        (mean, ratios), root = inputs, self.root
        u, volume, _ = _scale(z, ratios, *self.tables)
        w = mean + self._by_effect(self.scale * self._turned(u, root.factors), pt.sqrt(ratios[0]))
        return w, volume[0] + root.log_determinant + 0.5 * (self.sizes * pt.log(ratios[0])).sum()

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, ratios = inputs
        u = self._by_effect(value - mean, ratios[0] ** -0.5) / self.scale
        return (
            self._turned(u, 1 / self.root.factors)
            / _scale(pt.zeros(self.rank), ratios, *self.tables)[2]
        )
