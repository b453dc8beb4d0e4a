"""Leaving one observation out where it has no effect of its own, or shares it with other rows.

All effects move together along the line on which the pilot says that the observation pulls them.
Integrating over that line leaves little for the importance weights to undo. The rows that move most
enter exactly, and the rest by the slope and curvature of their likelihood.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spatialbayes.latent.regression import Regression
from spatialbayes.numerics import Array, quadrature
from spatialbayes.outputs.predictive_densities import Conditional, batches
from spatialbayes.outputs.surfaces import Draws, draw_count, thinned

NEAR, _CHECKED = 8, 40  # other rows that enter exactly, and how many do when that is checked
_EASY = 0.08  # the variance of a log density, below which plain importance sampling is safe
_MOST_VALUES, _MOST_WORK = 20_000_000, 1e11  # in all directions, and that times the draws

type Link = Callable[[Array], Array]  # observed rows -> (draws, rows)


def conditionals(regression: Regression, draws: Draws, link: Link) -> Iterator[Conditional]:
    draws, count = regression.complete(draws), draw_count(draws)
    size, few = regression.ends[-1], thinned({"index": np.arange(count)}, 200)["index"]
    sample, spread = thinned(draws, 200), np.empty(size)
    for rows in batches(size, count):
        spread[rows] = regression.likelihood(rows, sample)(link(rows)[few])[0].var(axis=0)
    width = size + int(regression.effect_sizes.sum())
    most = int(min(_MOST_VALUES, _MOST_WORK / count) // width) * bool(regression.effects)
    if most and np.any(spread > _EASY):  # a row that no effect reaches has no line
        spread[np.ravel(abs(regression.pilot.loading).sum(axis=1)) == 0] = 0
    hard = np.sort(np.argsort(-spread)[: min(most, np.sum(spread > _EASY))])
    easy = np.setdiff1d(np.arange(size), hard)
    for batch in batches(len(easy), count):
        rows = easy[batch]
        at = link(rows)
        density = regression.likelihood(rows, draws)(at)[0]
        yield Conditional(
            rows, density, partial(regression.draw, rows=rows, predictor=at, draws=draws)
        )
    if len(hard):
        lines = _Lines(regression, draws, link, hard)
        for first, last in zip(np.r_[0, regression.ends], regression.ends, strict=False):
            own = np.flatnonzero((first <= hard) & (hard < last))
            for batch in batches(len(own), count * NEAR // 2):
                yield lines.integrated(own[batch])


class _Lines:
    """A unit step along each line raises its own row's predictor by 1."""

    def __init__(self, regression: Regression, draws: Draws, link: Link, rows: Array) -> None:
        self.regression, self.draws, self.link, self.rows = regression, draws, link, rows
        pilot = regression.pilot
        directions = pilot.covariance(pilot.loading[rows].T.toarray())
        self.gains = pilot.loading @ directions
        lengths = self.gains[rows, np.arange(len(rows))] + 1e-300
        self.gains /= lengths
        self.pull, self.bend = self._prior((directions / lengths).T)
        self.prior_bend = self.bend.copy()
        for batch in batches(len(self.gains), draw_count(draws) // 10):
            slope, curvature = self._slopes(batch, link(batch), draws)
            self.pull -= slope @ self.gains[batch]
            self.bend += curvature @ self.gains[batch] ** 2
        moved = np.abs(self.gains) * np.sqrt(pilot.weight)[:, None]
        moved[rows, np.arange(len(rows))] = np.inf
        self.near = np.argsort(-moved, axis=0)[: 1 + _CHECKED].T  # each row itself comes first

    def _prior(self, directions: Array) -> tuple[Array, Array]:
        """The slope and curvature of the negative log prior, as (draws, lines)."""
        effects, draws = self.regression.effects, self.draws
        parts = np.split(directions, np.cumsum(self.regression.effect_sizes)[:-1], axis=1)
        unmixing = np.linalg.inv(self.regression.mixing(draws))
        unmixing = np.broadcast_to(unmixing, (draw_count(draws), *unmixing.shape[-2:]))
        found = np.zeros((2, len(unmixing), len(directions)))
        for k, effect in enumerate(effects):
            used = [j for j, e in enumerate(effects) if j == k or e.name in dict(effect.follows)]
            mix = unmixing[:, k, used].T
            stored = [draws[effects[j].name].reshape(len(unmixing), -1) for j in used]
            own = np.asarray(sum(w[:, None] * x for w, x in zip(mix, stored, strict=True)))
            found += effect.field.along(draws, own, np.array([parts[j] for j in used]), mix)
        return found[0], found[1]

    def _slopes(self, rows: Array, at: Array, draws: Draws) -> tuple[Array, Array]:
        terms, step = self.regression.likelihood(rows, draws), 1e-4 * self.regression.units(rows)
        slope = terms(at)[1]
        return slope, (slope - terms(at + step)[1]) / step

    def _ratio(self, lines: Array, near: int, kept: slice) -> tuple[Array, quadrature.Integral]:
        """The row's density is the integral with it over the integral without it."""
        draws = {name: values[kept] for name, values in self.draws.items() if np.ndim(values)}
        rows = self.near[lines, : 1 + near]
        gains = self.gains[rows, lines[:, None]]
        at = self.link(rows.ravel())[kept].reshape(-1, *rows.shape)
        slope, curvature = self._slopes(rows, at, draws)
        pull = self.pull[kept, lines] + (slope * gains).sum(axis=-1)
        bend = self.bend[kept, lines] - (curvature * gains**2).sum(axis=-1)
        bend = np.maximum(bend, 0.5 * self.prior_bend[kept, lines])
        family = self.regression.members[
            np.searchsorted(self.regression.ends, rows[0, 0], "right")
        ].family

        def integral(part: slice, peak: tuple[Array, Array] | None) -> quadrature.Integral:
            terms = self.regression.likelihood(rows[:, part], draws)

            def likelihood(shift: Array) -> tuple[Array, Array]:
                density, rise = terms(at[..., part] + shift[..., None] * gains[:, part])
                return density.sum(axis=-1), (rise * gains[:, part]).sum(axis=-1)

            nodes = (family.nodes if peak else 7) + 10 * (near > NEAR)
            return quadrature.integrate(
                likelihood, -pull / bend, 1 / bend, family.longest_step, nodes, peak
            )

        y = np.concatenate([member.family.y for member in self.regression.members])[rows[:, 0]]
        peak = family.peak(y - at[..., 0], family.shape(draws)[..., None])
        rest = integral(slice(1, None), peak)
        return integral(slice(None), peak).log_value - rest.log_value, rest

    def integrated(self, lines: Array) -> Conditional:
        """For lines whose rows belong to one response."""
        rows, few = self.rows[lines], slice(0, None, max(1, len(self.pull) // 10))
        density, rest = self._ratio(lines, NEAR, slice(None))
        error = np.abs(np.mean(self._ratio(lines, _CHECKED, few)[0] - density[few], axis=0)).mean()

        def replicate(rng: np.random.Generator) -> Array:
            moved = self.link(rows) + rng.normal(rest.mode, rest.sd)
            return self.regression.draw(rng, rows, moved, self.draws)

        return Conditional(rows, density, replicate, float(error))
