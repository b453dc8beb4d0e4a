"""Each cell's probabilities of the later classes, from any starting map."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from spatialbayes.models.transitions import classification_skill, multinomial
from spatialbayes.models.transitions.landscape import Start
from spatialbayes.models.transitions.multinomial import StartingClass
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Block, Draws, Units, draw_count

_CHUNK = 2_000_000  # draws times cells, or entries of a design, held at once
_DESIGNED = 50_000  # cells whose design is built together, as each call has a fixed cost


class Probabilities:
    """``node`` is each cell's block of the field."""

    def __init__(
        self, models: Sequence[StartingClass], start: Start, node: Array, draws: Draws
    ) -> None:
        self.origins, self.start, self.node, self.draws = models, start, node, draws
        self.count, self._held = draw_count(draws), dict[int, tuple[Array, Array]]()

    def _matrix(self, origin: StartingClass, units: Array) -> Array:
        """The design of these cells, built together with the next ones of their class."""
        held, matrix = self._held.get(origin.position, (units[:0], np.zeros(0)))
        if not np.isin(units, held).all():
            near = self.start.position[units.min() : max(units.min() + _DESIGNED, units.max() + 1)]
            held = units.min() + np.flatnonzero(near == origin.position)
            held = held if len(held) <= max(_DESIGNED, len(units)) else np.unique(units)
            matrix = origin.matrix_at(self.start.keep(held))
            self._held[origin.position] = held, matrix
        return np.asarray(matrix[np.searchsorted(held, units)])

    def log_probabilities(self, units: Units) -> Array:
        """As (classes, draws, cells)."""
        index = np.arange(*units.indices(len(self.node))) if isinstance(units, slice) else units
        result = np.full((len(self.origins), self.count, len(index)), -np.inf)
        for origin in self.origins:
            own = np.flatnonzero(self.start.position[index] == origin.position)
            if own.size:
                matrix = self._matrix(origin, index[own]) if origin.transitions else own[:, None]
                found = origin.log_probabilities(matrix, self.node[index[own]], self.draws)
                for outcome, values in zip(origin.outcomes, found, strict=True):
                    result[outcome][:, own] = values
        return result

    def in_chunks(self) -> Iterator[tuple[slice, Array]]:
        width = max(1, min(_DESIGNED, _CHUNK // (self.count * len(self.origins))))
        for first in range(0, len(self.node), width):
            units = slice(first, first + width)
            yield units, np.exp(self.log_probabilities(units))

    def event(self, units: Units, to: int | None, origin: int | None = None) -> Block:
        """Whether each cell comes to this class (if None, any but its own) from ``origin``."""
        yes, no = self._split(units, to, origin)
        with np.errstate(divide="ignore"):
            link = np.log(yes) - np.log(no)
        return Block(link, yes, yes * no, lambda i, rng: 1.0 * (rng.random(len(yes)) < yes[:, i]))

    def _split(self, units: Units, to: int | None, origin: int | None) -> Array:
        """The event's probability and its complement, each precise when small."""
        chances, position = np.exp(self.log_probabilities(units)), self.start.position[units]
        classes = np.arange(len(chances))[:, None]
        counted = (classes != position) if to is None else (classes == to)
        if origin is not None:
            counted = counted & (position == origin)
        return np.array([(chances * mask[:, None]).sum(axis=0) for mask in (counted, ~counted)])

    def later_class(self, units: Units, codes: Array) -> Block:
        """Codes have no moments, so this block only draws and scores them."""
        logs = self.log_probabilities(units)
        blank, cell = np.full(logs.shape[1:], np.nan), np.arange(logs.shape[2])
        return Block(
            blank,
            blank,
            blank,
            lambda i, rng: multinomial.draw_codes(codes, logs[..., i], rng),
            density=lambda y: logs[np.searchsorted(codes, y), :, cell].T,
        )

    def skill(self, later: Array) -> pd.DataFrame:
        """Of the posterior mean probabilities, given each cell's later class or -1."""
        mean, table = np.empty((len(self.origins), len(later))), {}
        for units, chances in self.in_chunks():
            mean[:, units] = chances.mean(axis=1)
        for origin in self.origins:
            own = (self.start.position == origin.position) & (later >= 0)
            for transition in origin.transitions:
                to = transition.to
                table[transition.name] = classification_skill.skill(mean[to, own], later[own] == to)
        return pd.DataFrame(list(table.values()), pd.Index(list(table), name="transition"))


class Mixture(Probabilities):
    """From a soft map: each starting class's probabilities, weighted by its own."""

    def __init__(
        self, models: Sequence[StartingClass], start: Start, node: Array, draws: Draws
    ) -> None:
        super().__init__(models, start, node, draws)
        assert start.chances is not None
        self._parts = [
            (weights, Probabilities(models, start.given(position), node, draws))
            for position, weights in enumerate(start.chances.T)
        ]

    def joint(self, units: Units) -> Iterator[Array]:
        """By starting class, the probability of it and of each later one, laid out likewise."""
        return (w[units] * np.exp(part.log_probabilities(units)) for w, part in self._parts)

    def log_probabilities(self, units: Units) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(sum(self.joint(units))))

    def _split(self, units: Units, to: int | None, origin: int | None) -> Array:
        return np.asarray(sum(w[units] * part._split(units, to, origin) for w, part in self._parts))
