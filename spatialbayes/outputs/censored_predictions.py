"""Predicting the fitted data's censored values inside their intervals."""

from dataclasses import replace
from functools import cache

import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.outputs.predictive_densities import Scored
from spatialbayes.outputs.surfaces import Block, Surface, Units


def inside_intervals(surface: Surface, scored: Scored) -> Surface:
    """Only new observations change. The surface is on the scale of the model."""
    ends = scored.ends[:, scored.censored]
    ends = scored.transform.bounds(ends) if scored.transform else ends
    position = np.searchsorted(surface.rows.index, scored.rows.index[scored.censored])
    which = np.full(len(surface.rows), -1)
    which[position] = np.arange(len(position))

    def inside(whole: Block, unit: int, k: int) -> Array:
        assert whole.intervals is not None
        return whole.intervals.draw_inside(unit, ends[:, k], np.random.default_rng([k, 6]))

    def block(units: Units) -> Block:
        whole, own = surface.block(units), which[units]
        mean, variance = np.array(whole.mean), np.array(whole.variance)
        for unit in np.flatnonzero(own >= 0).tolist():
            mean[:, unit], variance[:, unit] = inside(whole, unit, own[unit]), 0.0

        def draw(unit: int, rng: np.random.Generator) -> Array:
            return whole.draw(unit, rng) if own[unit] < 0 else mean[:, unit]

        return replace(
            whole, mean=mean, variance=variance, draw=draw, expected=whole.on("expected")
        )

    @cache
    def drawn() -> Array:
        return block(position).mean

    def observation(keep: Array, rng: np.random.Generator) -> Array:
        values = surface.joint["observation"](keep, rng).astype(float)
        values[:, position] = drawn()[keep]
        return values

    joint = {**surface.joint, "observation": observation} if surface.joint else {}
    return replace(surface, block=block, joint=joint)
