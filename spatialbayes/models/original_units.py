"""Carrying a model of a transformed response back to the units of the data.

A specification works on the transformed scale throughout. Whatever predicts or scores for the user
asks it through these functions, which leave a plain response as it is.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from spatialbayes.errors import DataError, examples
from spatialbayes.formula.response_transforms import Transform
from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array
from spatialbayes.outputs.censored_predictions import inside_intervals
from spatialbayes.outputs.predictive_densities import Conditional, Scored
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Block, Draws, Intervals, Surface, Units


def response_of(specification: Specification, target: str) -> Scored | None:
    """The transformed response that a target predicts, if it is one."""
    return next((s for s in specification.scored if s.transform and s.target == target), None)


def surface(specification: Specification, target: str, new: xr.Dataset, draws: Draws) -> Surface:
    return _surface(specification.surface(target, new, draws), specification, target, draws)


def summand(specification: Specification, target: str, new: xr.Dataset, draws: Draws) -> Summand:
    found = specification.summand(target, new, draws)
    for own in specification.scored:
        if own.transform and target in (f"{own.prefix}trend", f"{own.prefix}field"):
            refusal = (
                f"The {target.removeprefix(own.prefix)} is that of {own.transform.name}"
                f"({own.column}), so its sum is no amount of {own.column}. Use "
                f"target={own.target!r}, how='mean' or scale='link'."
            )
            return replace(found, refusal=refusal)
    return replace(found, surface=_surface(found.surface, specification, target, draws))


def _surface(modelled: Surface, specification: Specification, target: str, draws: Draws) -> Surface:
    for own in specification.scored:
        fitted = modelled.rows.data is specification.data and modelled.rows.dims == own.rows.dims
        if fitted and own.target == target and own.bounds is not None:
            modelled = inside_intervals(modelled, own)
    scored = response_of(specification, target)
    if scored is None or scored.transform is None:
        return modelled
    transform, noise = (
        scored.transform,
        np.asarray(draws[f"{scored.prefix}noise_sd"], float)[:, None] ** 2,
    )

    def block(units: Units) -> Block:
        return _block(modelled.block(units), transform, noise)

    def observation(keep: Array, rng: np.random.Generator) -> Array:
        return transform.inverse(modelled.joint["observation"](keep, rng))

    def expected(keep: Array, rng: np.random.Generator) -> Array:
        return transform.moments(modelled.joint["expected"](keep, rng), noise[keep])[0]

    back = {"observation": observation, "expected": expected}
    joint = {scale: back.get(scale, own) for scale, own in modelled.joint.items()}
    return Surface(modelled.rows, modelled.label, block, joint)


def _block(normal: Block, transform: Transform, noise: Array) -> Block:
    """``noise`` is the variance that is left given the latent field, by draw."""
    latent, intervals = normal.expected, None
    if (modelled := normal.intervals) is not None:
        intervals = Intervals(
            lambda units, ends: modelled.log_probability(units, transform.bounds(ends)),
            lambda i, ends, rng: transform.inverse(
                modelled.draw_inside(i, transform.bounds(ends), rng)
            ),
        )
    return Block(
        normal.link,
        *transform.moments(normal.mean, normal.variance),
        draw=lambda unit, rng: transform.inverse(normal.draw(unit, rng)),
        expected=None if latent is None else transform.moments(latent, noise)[0],
        density=lambda y: normal.log_density(transform.forward(y)) + transform.log_jacobian(y),
        from_normals=lambda part, normals: transform.inverse(normal.at_normals(part, normals)),
        intervals=intervals,
    )


def log_jacobians(specification: Specification) -> Array:
    """By scored observation."""
    return np.concatenate(
        [
            np.where(s.censored, 0.0, s.transform.log_jacobian(s.y) if s.transform else 0.0)
            for s in specification.scored
        ]
    )


def lacks_density(specification: Specification) -> str:
    """Why the data have no density in their own units, if they have none."""
    if not any(scored.transform for scored in specification.scored):
        return ""
    if not (endless := np.isinf(log_jacobians(specification))).any():
        return ""
    return (
        f"The response is 0 in {endless.sum()} places, such as "
        f"{examples(specification.labels[endless])}, where sqrt() gives it no finite density. To "
        "score models of the roots against each other, add those to the data with .assign(...)."
    )


def require_density(specification: Specification) -> None:
    if cause := lacks_density(specification):
        raise DataError(cause)


def conditionals(specification: Specification, draws: Draws) -> Iterator[Conditional]:
    if specification.no_loo:
        raise DataError(specification.no_loo)
    scored = specification.scored
    if not any(own.transform for own in scored):
        return specification.conditionals(draws)
    require_density(specification)
    jacobians = log_jacobians(specification)
    response = np.repeat(np.arange(len(scored)), [len(own.rows) for own in scored])

    def replicate(part: Conditional, rng: np.random.Generator) -> Array:
        drawn = part.replicate(rng)
        for k, own in enumerate(scored):
            if own.transform:
                at = response[part.units] == k
                drawn[:, at] = own.transform.inverse(drawn[:, at])
        return drawn

    return (
        replace(
            part,
            log_density=part.log_density + jacobians[part.units],
            replicate=partial(replicate, part),
        )
        for part in specification.conditionals(draws)
    )
