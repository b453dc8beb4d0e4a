"""A response and the predictors that model it: one, or a hurdle's two."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from spatialbayes.models.glmm.predictor import Predictor
from spatialbayes.numerics import Array
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.surfaces import Block, Draws, Intervals, Surface, Units

type Maker = Callable[[xr.Dataset, Draws], Surface]

_AS_EXPECTED = (
    2.0  # an exposure whose total is within this factor of the counts' is their expectation
)


class Outcome:
    """``main`` takes part in any correlation with other responses."""

    def __init__(self, main: Predictor, target: str, family: str) -> None:
        self.main, self.predictors, self.target, self.family = main, [main], target, family
        self.scored = main.seen.scored(target, main.prefix)

    def targets(self) -> dict[str, Maker]:
        found = {self.target: self.surface, **self.main.maps()}
        if self.main.family.discrete and self.main.seen.exposed and len(self.predictors) == 1:
            found[f"{self.main.prefix}relative_risk"] = self._relative_risk
        return found

    def surface(self, new: xr.Dataset, draws: Draws) -> Surface:
        return self.main.surface(self.main.usable(new), draws)

    def _relative_risk(self, new: xr.Dataset, draws: Draws) -> Surface:
        family, rates = self.main.family, self.main.surface(self.main.usable(new), draws, True)
        overall = family.y.sum() / family.size.sum()
        against = f"the overall rate, {overall:.3g}"
        if 1 / _AS_EXPECTED < overall < _AS_EXPECTED:
            overall, against = 1.0, "a rate of 1, as for expected counts"

        def block(units: Units) -> Block:
            risk = rates.block(units).mean / overall
            return replace(Block.certain(risk), link=np.log(risk))

        joint = {}
        if expected := rates.joint.get("expected"):
            joint = dict.fromkeys(rates.joint, lambda keep, rng: expected(keep, rng) / overall)
            joint["link"] = lambda keep, rng: np.log(expected(keep, rng) / overall)
        return Surface(
            rates.rows, f"relative risk of {rates.label}\n(against {against})", block, joint
        )

    def masses(self) -> Array:
        family, scored = self.main.family, self.scored
        zero = (scored.y == 0) & (family.zero_mass or len(self.predictors) > 1)
        return np.asarray(scored.censored | family.discrete | zero)

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.DataArray:
        return self.main.seen.replaced(self.main.draw(self.main.seen.observed, values, rng))

    def equations(self) -> list[str]:
        law = self.main.seen.equation(self.main.family, self.main.prefix)
        return [law, *self.main.equations("η")]


class Hurdle(Outcome):
    """Whether a value is above zero, and if so what it is. The two posteriors are independent."""

    def __init__(self, positive: Predictor, presence: Predictor, target: str, family: str) -> None:
        super().__init__(positive, target, family)
        self.presence, self.predictors = presence, [positive, presence]
        self.scored = presence.seen.scored(target, positive.prefix)

    def targets(self) -> dict[str, Maker]:
        def chance(new: xr.Dataset, draws: Draws) -> Surface:
            found = self.presence.surface(self.presence.usable(new), draws)
            return replace(found, label=f"presence of {found.label}")

        return super().targets() | {f"{self.main.prefix}presence": chance} | self.presence.maps()

    def surface(self, new: xr.Dataset, draws: Draws) -> Surface:
        """Its link is the logarithm of the mean."""
        self.presence.seen.require_same_coordinates(new)
        positive = super().surface(new, draws)
        presence = self.presence.surface(positive.rows, draws)

        def expected(keep: Array, rng: np.random.Generator) -> Array:
            return presence.joint["expected"](keep, rng) * positive.joint["expected"](keep, rng)

        def observation(keep: Array, rng: np.random.Generator) -> Array:
            return presence.joint["observation"](keep, rng) * positive.joint["observation"](
                keep, rng
            )

        joint = {"expected": expected, "observation": observation}
        joint["link"] = lambda keep, rng: np.log(expected(keep, rng))
        return Surface(
            positive.rows,
            positive.label,
            lambda units: _product(presence.block(units), positive.block(units)),
            joint if positive.joint and presence.joint else {},
        )

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.DataArray:
        rows = self.presence.seen.observed
        drawn = self.presence.draw(rows, values, rng) * self.main.draw(rows, values, rng)
        return self.presence.seen.replaced(drawn)

    def conditionals(
        self, presence: Iterator[Conditional], positive: Sequence[Conditional], draws: Draws
    ) -> Iterator[Conditional]:
        """The products of the two parts' densities, each numbered by its own observations."""
        slot, rng = np.cumsum(self.scored.y > 0) - 1, np.random.default_rng(1)
        order = np.argsort(np.concatenate([part.units for part in positive]))
        densities = np.hstack([part.log_density for part in positive])
        amounts, error = (
            np.hstack([p.replicate(rng) for p in positive]),
            max(p.error for p in positive),
        )
        blocks = self.scored.blocks(Outcome.surface(self, self.scored.rows.data, draws))
        for part in presence:
            above = self.scored.y[part.units] > 0
            at, density = order[slot[part.units[above]]], part.log_density.copy()
            density[:, above] += densities[:, at]

            def replicate(
                rng: np.random.Generator,
                part: Conditional = part,
                above: Array = above,
                at: Array = at,
            ) -> Array:
                drawn, block = part.replicate(rng).astype(float), blocks(part.units)
                drawn[:, above] *= amounts[:, at]
                for unit in np.flatnonzero(~above).tolist():
                    drawn[:, unit] *= block.draw(unit, rng)
                return drawn

            yield Conditional(part.units, density, replicate, max(error, part.error))

    def equations(self) -> list[str]:
        label, law = self.main.seen.equation(self.main.family, self.main.prefix).split(" ~ ")
        return [
            f"{label} is 0, or with probability logistic(ζ) it is {law}",
            *self.main.equations("η"),
            *self.presence.equations("ζ"),
        ]


def _product(presence: Block, positive: Block) -> Block:
    mean = presence.mean * positive.mean
    variance = presence.mean * positive.variance + presence.variance * positive.mean**2
    inner = positive.intervals
    assert inner is not None

    def density(y: Array) -> Array:
        above = positive.log_density(np.where(y > 0, y, 1.0))
        return np.asarray(presence.log_density(1.0 * (y > 0)) + np.where(y > 0, above, 0.0))

    def interval(units: Array, ends: Array) -> Array:
        return np.asarray(
            special.log_expit(presence.link[:, units]) + inner.log_probability(units, ends)
        )

    with np.errstate(divide="ignore"):
        link = np.log(mean)
    return Block(
        link,
        mean,
        variance,
        lambda unit, rng: presence.draw(unit, rng) * positive.draw(unit, rng),
        density=density,
        intervals=Intervals(interval, inner.draw_inside),
    )
