"""Sampling all of a regression's effects at once, through their standard normal innovations.

Nothing here changes the posterior.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import StandardNormal
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.reparameterisation.fields import Reparameterisation
from spatialbayes.latent.reparameterisation.roots import Root, root_of, split
from spatialbayes.latent.reparameterisation.serial import SerialCoordinates, SerialRoot
from spatialbayes.latent.reparameterisation.shrinkage import Shrinkage
from spatialbayes.latent.reparameterisation.time_totals import rotated
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values

NAME = "innovations"


def add_effects(
    sampled: Reparameterisation, change: Tensor, name: str, serial: SerialRoot | None
) -> tuple[list[Tensor], list[Tensor]]:
    """Like `Reparameterisation.add_effects`."""
    regression, values, model = sampled.regression, sampled.values, pm.modelcontext(None)
    guide = Shrinkage(sampled) if serial is None else SerialCoordinates(sampled, serial)
    effects, owners = regression.effects, {e.name: t for t in regression.terms for e in t.effects}
    roots = [root_of(e.field, owners.get(e.name), values) for e in effects]
    means = _white_means(sampled, guide.means(), change, roots)
    for turn in guide.turns:
        means = turn(means)
        means[turn.lasting] = shared(np.zeros(effects[turn.lasting].field.size))
    white = split(guide.add(name, pt.concatenate(means), roots), regression.effect_sizes)
    white = rotated(guide.turns, white, True)
    totals, whole, parts = dict.fromkeys(regression.members, 0.0), [], dict[str, Tensor]()
    for effect, root, own in zip(effects, roots, white, strict=True):
        field: Any = effect.field
        parts[effect.name] = root.colour(own) * field.sd(values)
        whole.append(root.from_basis(parts[effect.name] + effect.centre(values, parts)))
        model.add_coords({dim: at for dim, at in effect.coords.items() if dim not in model.coords})
        pm.Deterministic(effect.name, whole[-1].reshape(effect.shape), dims=tuple(effect.coords))
        member = regression.home(effect)[0]
        totals[member] = totals[member] + effect.at(whole[-1], member.observed)
    for effect, root in zip(effects, roots, strict=True):
        if effect.parts:
            _add_bym2_parts(effect, root, parts[effect.name], values)
    return list(totals.values()), whole


def _white_means(
    sampled: Reparameterisation, nudged: list[Array], change: Tensor, roots: list[Root]
) -> list[Tensor]:
    """The innovations of each effect's mean, which is linear in the coefficients and progress."""
    pilot, values, effects = sampled.pilot, sampled.values, sampled.regression.effects
    slopes = [
        mean - pilot.latent - pilot.response @ (own.coef - pilot.coef)
        for mean, own in zip(nudged, pilot.nudged, strict=True)
    ]
    cuts = np.cumsum(sampled.regression.effect_sizes)[:-1]
    tables = np.split(np.vstack([pilot.latent, pilot.response.T, *slopes]), cuts, axis=1)
    loadings = pt.concatenate([np.ones(1), change, pt.stack(sampled.progress)])
    found, parts = [], dict[str, Tensor]()
    for effect, root, rows in zip(effects, roots, tables, strict=True):
        field: Any = effect.field
        # Each time's coefficient moves little but that time's layer.
        layer, scale = getattr(field, "space", field).size, 1.0 / field.spreads(pilot.values)
        mean = ops.combine_roughly(loadings, root.to_basis(rows), layer, scale)
        parts[effect.name] = mean - effect.centre(values, parts)
        found.append(root.whiten(parts[effect.name]) / field.sd(values))
    return found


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
