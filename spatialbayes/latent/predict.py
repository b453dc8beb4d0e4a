"""From draws of a linear predictor to predictions of the response."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xarray as xr

from spatialbayes.data.rows import Rows
from spatialbayes.latent.families import censoring
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.families.censoring import Likelihood
from spatialbayes.latent.terms.base import Term
from spatialbayes.numerics import Array, quadrature
from spatialbayes.outputs.surfaces import Block, Draws, Intervals, Joint, Surface, Units, within

_BLUR = 0.06  # share of a predictor's variance


def sum_of_terms(
    terms: Sequence[Term], rows: Rows, fitted: xr.Dataset, draws: Draws, field_only: bool = False
) -> tuple[Rows, Callable[[Units], Array], Joint | None]:
    """The rows that can be predicted, the terms' sum there, and any joint draws of it."""
    nodes = [node for term in terms for node in term.nodes(rows).values()]
    rows = within(rows, np.min([np.zeros(len(rows)), *nodes], axis=0), fitted)[0]
    parts = [term.predicted(rows, draws, field_only) for term in terms]
    slopes = [None if term.by is None or field_only else term.by(rows) for term in terms]

    def total(values: Iterable[Array], units: Units) -> Array:
        pairs = zip(values, slopes, strict=True)
        return np.asarray(sum(own if by is None else own * by[units] for own, by in pairs))

    def joint(keep: Array, rng: np.random.Generator) -> Array:
        return total((whole(keep, rng) for _, whole in parts), slice(None))

    dependent = any(term.dependent(rows) for term in terms)
    return rows, lambda u: total((own(u) for own, _ in parts), u), joint if dependent else None


def response_surface(
    rows: Rows,
    label: str,
    link: Callable[[Units], Array],
    family: Family,
    size: Array,
    draws: Draws,
    joint_link: Joint | None = None,
) -> Surface:
    shape = family.shape(draws)

    def block(units: Units) -> Block:
        predictor, own = link(units), size[units]
        mean, variance = family.moments(predictor, own, shape[..., None])

        def density(y: Array) -> Array:
            terms = family.log_likelihood(family.encode(y), own, shape)
            return _smoothed(family, predictor, terms, family.peak(y, shape[..., None]))

        return Block(
            predictor,
            mean,
            variance,
            lambda i, rng: family.draw(rng, predictor[:, i], own[i], shape),
            density=density,
            intervals=Intervals(
                lambda at, ends: _smoothed(
                    family, predictor[:, at], censoring.of_intervals(family, ends, own[at], shape)
                ),
                lambda i, ends, rng: censoring.draw_inside(
                    family, rng, predictor[:, i], own[i], shape, ends
                ),
            ),
        )

    if joint_link is None:
        return Surface(rows, label, block)

    def expected(keep: Array, rng: np.random.Generator) -> Array:
        return family.moments(joint_link(keep, rng), size, _kept(shape, keep))[0]

    def observation(keep: Array, rng: np.random.Generator) -> Array:
        return family.draw(rng, joint_link(keep, rng), size, _kept(shape, keep))

    joint = {"link": joint_link, "expected": expected, "observation": observation}
    return Surface(rows, label, block, joint)


def _smoothed(
    family: Family, predictor: Array, terms: Likelihood, peak: tuple[Array, Array] | None = None
) -> Array:
    """Few draws fall within a large count's narrow likelihood, so each stands for a small normal.

    The draws shrink to keep their mean and variance.
    """
    middle, variance = predictor.mean(axis=0), predictor.var(axis=0) + 1e-12 * family.unit**2
    centres = middle + (1 - _BLUR) ** 0.5 * (predictor - middle)
    zeros = np.zeros(centres.shape)
    rule = (family.nodes, (peak[0] - centres, peak[1])) if peak else ()
    return quadrature.integrate(
        lambda shift: terms(centres + shift),
        zeros,
        zeros + _BLUR * variance,
        family.longest_step,
        *rule,
    ).log_value


def _kept(shape: Array, keep: Array) -> Array:
    return shape[:, keep, None] if shape.size else shape
