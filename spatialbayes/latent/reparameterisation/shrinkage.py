"""Coordinates that shrink each innovation by how much the data say about it.

Each is non-centred as far as its prior rules it, and centred as far as the data do. So are their
means, which are held still in the field's own units where the data are precise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import StandardNormal
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.iterative_pilot import Roots
from spatialbayes.latent.reparameterisation.fields import Reparameterisation
from spatialbayes.latent.reparameterisation.information import precision_gain
from spatialbayes.latent.reparameterisation.roots import Root, series, split
from spatialbayes.latent.reparameterisation.time_totals import Rotation, rotated, rotations
from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.elementary import log_product
from spatialbayes.numerics.gmrf import time_series
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.low_rank import InverseRoot


class Shrinkage:
    def __init__(self, sampled: Reparameterisation) -> None:
        self.regression, self.pilot = regression, pilot = sampled.regression, sampled.pilot
        self.values, self.turns = sampled.values, rotations(regression, sampled.values, pt)
        covariance: Any = pilot.covariance
        self.roots, self.fields = covariance.roots, covariance.roots.fields
        self.ends = np.r_[0, self.roots.cuts]
        turns = rotations(regression, pilot.values)

        def turned(w: Array, inverse: bool) -> Array:
            return np.concatenate(rotated(turns, self.roots.split(w), inverse), axis=-1)

        self.root = InverseRoot.of(
            lambda w: covariance.seen(turned(w, True)),
            lambda errors: turned(covariance.pulled(errors), False),
            self.ends[-1],
            regression.ends[-1],
        )
        self.usual = self._spreads_at(pilot.values, turns)
        names = [effect.name for effect in regression.effects]
        self.links = [  # an effect, one that it follows, and the name of the slope
            (k, names.index(earlier), slope)
            for k, effect in enumerate(regression.effects)
            for earlier, slope in effect.follows
            if self.usual[k] is not None
        ]
        self.linked = sorted({k for link in self.links for k in link[:2]})
        self.shares, variances = [], self.roots.split(np.clip(self.root.variances, 1e-9, 0.999))
        for k, white in enumerate(self._white(pilot, pilot.values, turns)):
            padded = np.zeros(self.ends[-1])
            padded[self.ends[k] : self.ends[k + 1]], square = white, white @ white + 1e-300
            # The share of the prior in what holds the mean back. It is below that of the separate
            # innovations, since the mean lies where the data are.
            overall = np.sum(self.root.transposed(padded) ** 2) / square
            tried = 1 / (1 + np.geomspace(0.3, 300, 40)[:, None] * (1 / variances[k] - 1))
            self.shares.append(tried[np.abs(tried @ white**2 / square - overall).argmin()])

    def add(self, name: str, mean: Tensor, roots: Sequence[Root]) -> Tensor:
        """Add the innovations round their mean before shrinkage."""
        values = self.values
        spreads = self.spreads(values, [root.spreads for root in roots], self.turns)
        gains = pt.concatenate(self.gains(values, spreads, shared))
        inputs = [_shrink(mean, gains, shared(np.concatenate(self.shares))), gains]
        if self.links:
            slopes = pt.stack([values[slope] for _, _, slope in self.links])
            inputs += [slopes, *(spreads[k] for k in self.linked)]
        return _Innovations(self).add(name, inputs, None)

    def _white(self, pilot: Any, values: Values, turns: list[Rotation]) -> list[Array]:
        """The innovations of a pilot's mean."""
        return rotated(turns, Roots(self.fields, values, None).whitened(self._unmixed(pilot)))

    def _unmixed(self, pilot: Any) -> list[Array]:
        unmixing = np.linalg.inv(self.regression.mixing(pilot.values))
        return self.roots.mix(self.roots.split(pilot.latent), self._tidy(unmixing))

    def _tidy(self, matrix: Array) -> Array:
        return np.where(np.equal.outer(*[self.regression.effect_sizes] * 2), matrix, 0.0)

    def _spreads_at(self, values: Values, turns: list[Rotation]) -> list[Any]:
        return self.spreads(values, [field.spreads(values) for field in self.fields], turns)

    def spreads(self, values: Values, own: list[Any], turns: list[Rotation]) -> list[Any]:
        """The sd that each innovation adds, from that at an sd of 1. None where no data see it."""
        found = [field.sd(values) * each for field, each in zip(self.fields, own, strict=True)]
        for turn in turns:
            scale = time_series.series if isinstance(turn.cos, np.ndarray) else series
            found[turn.changing] = scale(found[turn.changing], np.zeros(turn.times), 1 / turn.cos)
            found[turn.lasting] = None
        return found

    def gains(self, values: Values, spreads: list[Any], constant: Any = np.asarray) -> list[Any]:
        """By effect and innovation: the data's precision over the prior's, 1 at the pilot."""
        return [
            constant(np.ones(self.fields[k].size))
            if now is None
            else precision_gain(self.regression, k, values)
            * (now * constant(1 / self.usual[k])) ** 2
            for k, now in enumerate(spreads)
        ]

    def means(self) -> list[Array]:
        """Of the effects in each nudged pilot, before shrinkage."""
        pilot, rows = self.pilot, []
        for nudged in pilot.nudged:
            moved = {p.name: nudged.values[p.name] for p in self.regression.hyperparameters}
            values = self.regression.complete(pilot.values | moved)
            turns = rotations(self.regression, values)
            gains = self.gains(values, self._spreads_at(values, turns))
            white = [
                own / _shrunk(np.ones(len(gain)), gain, share)
                for own, gain, share in zip(
                    self._white(nudged, values, turns), gains, self.shares, strict=True
                )
            ]
            pairs = zip(self.fields, rotated(turns, white, True), strict=True)
            parts = [field.sd(values) * field.colour(values, own) for field, own in pairs]
            rows.append(np.concatenate(self.roots.mix(parts, self.regression.mixing(values))))
        return rows


@kernel
def _shrunk(mean: Array, gains: Array, shares: Array) -> Array:
    found = np.empty(len(mean))
    for i in range(len(mean)):
        found[i] = mean[i] * gains[i] / (shares[i] + (1.0 - shares[i]) * gains[i])
    return found


@kernel
def _shrunk_transposed(by: Array, mean: Array, gains: Array, shares: Array) -> tuple[Array, Array]:
    by_mean, by_gains = np.empty(len(by)), np.empty(len(by))
    for i in range(len(by)):
        inverse = 1.0 / (shares[i] + (1.0 - shares[i]) * gains[i])
        by_mean[i] = by[i] * gains[i] * inverse
        by_gains[i] = by[i] * mean[i] * shares[i] * inverse * inverse
    return by_mean, by_gains


@kernel
def _sds(gains: Array, shares: Array) -> tuple[Array, Array]:
    """Each coordinate's sd over its sd at the pilot, and the log of their product."""
    sd = np.empty(len(gains))
    for i in range(len(sd)):
        sd[i] = 1.0 / np.sqrt(shares[i] + (1.0 - shares[i]) * gains[i])
    return sd, np.full(1, log_product(sd))


@kernel
def _sds_transposed(by_sd: Array, by_volume: Array, sd: Array, shares: Array) -> Array:
    return np.asarray(-0.5 * sd * sd * (1.0 - shares) * (by_sd * sd + by_volume[0]))


_unshrink, _backward = ops.Kernel(_shrunk_transposed, (1, 1)), ops.Kernel(_sds_transposed, (1,))
_shrink = ops.Kernel(_shrunk, (1,), lambda x, _, by: _unshrink(by[0], *x))
_relative_sds = ops.Kernel(_sds, (1, 1), lambda x, out, by: [_backward(*by, out[0], x[1])], 2)


class _Innovations(StandardNormal):
    """Its inputs are the mean and the gains, then the guide's links' slopes and spreads."""

    def __init__(self, guide: Shrinkage) -> None:
        super().__init__(int(guide.ends[-1]))
        self.root = root = guide.root
        self.shares = shared(np.minimum(root.variances, 1.0))
        self.vectors, self.scale = shared(root.vectors, pooled=False), shared(root.scale)
        self.sizes = guide.regression.effect_sizes
        self.links, self.linked = guide.links, guide.linked
        self.usual = {k: shared(guide.usual[k]) for k in guide.linked}
        self.slopes = [shared(guide.pilot.values[slope]) for _, _, slope in guide.links]

    def _followed(self, given: Tensor, sds: Tensor, inputs: Sequence[Tensor], back: bool) -> Tensor:
        """From departures at the pilot to those now, or back.

        Where its data are precise, an effect makes up for any change in what it takes from earlier
        ones. That is triangular, so it leaves the volume alone.
        """
        if not self.links:
            return given / sds if back else given * sds
        slopes, spreads = inputs[2], dict(zip(self.linked, inputs[3:], strict=True))
        held = split(1 - self.shares * sds**2, self.sizes)
        then, now = list[Tensor](), list[Tensor]()
        for k, (own, sd) in enumerate(
            zip(split(given, self.sizes), split(sds, self.sizes), strict=True)
        ):
            changes = [
                self.slopes[n] * self.usual[j] * then[j] - slopes[n] * spreads[j] * now[j]
                for n, (follower, j, _) in enumerate(self.links)
                if follower == k
            ]
            shift = held[k] * sum(changes) / spreads[k] if changes else 0.0
            then.append((own - shift) / sd if back else own)
            now.append(own if back else own * sd + shift)
        return pt.concatenate(then if back else now)

    def _turned(self, u: Tensor, factors: Array) -> Tensor:
        if not factors.size:
            return u
        return u + ops.combine(ops.times(u, self.vectors) * (factors - 1), self.vectors)

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        (mean, gains), root = inputs[:2], self.root
        sds, volume = _relative_sds(gains, self.shares)
        away = self._followed(self.scale * self._turned(z, root.factors), sds, inputs, False)
        return mean + away, volume[0] + root.log_determinant

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        sds = _relative_sds(inputs[1], self.shares)[0]
        away = self._followed(value - inputs[0], sds, inputs, True)
        return self._turned(away / self.scale, 1 / self.root.factors)
