"""A random term of a linear predictor: its effects, their parameters, and its words."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spatialbayes.data.rows import Rows
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, Joint, Units
from spatialbayes.parameters.priors import Parameter

# Draws for a few rows at a time, and some draws for all rows at once.
type Predicted = tuple[Callable[[Units], Array], Joint]


class Term:
    """Effects that add up, all times the covariate ``by`` if there is one."""

    by: str | None = None
    dependent = False  # whether rows depend on each other even given a draw
    spatial: Sequence[str] = ()  # the effects that make up the map of a field
    symbols: Sequence[str] = ()  # as the predictor's equation shows it
    equations: Sequence[str] = ()
    words: Sequence[str] = ()  # its name in a sentence

    def __init__(
        self, effects: Sequence[Effect] = (), parameters: Sequence[Parameter] = ()
    ) -> None:
        self.effects, self.parameters = [*effects], [*parameters]

    def scaled_by(self, rows: Rows, by: str) -> "Term":
        """Make it a varying slope of this covariate."""
        self.by, self.symbols = by, [f"{symbol} · {by}" for symbol in self.symbols]
        self.effects = [replace(effect, loading=rows.column(by)) for effect in self.effects]
        return self

    def nodes(self, rows: Rows) -> dict[str, Array]:
        """By effect, the node of each of any rows, or -1 where it has none."""
        return {}

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        """The sum of its effects at rows that have nodes, before any covariate multiplies it."""
        nodes = {n: at for n, at in self.nodes(rows).items() if n in self.spatial or not field_only}

        def stored(units: Units, keep: Units = slice(None)) -> Array:
            return np.sum([surfaces.take(draws[n][keep], at[units]) for n, at in nodes.items()], 0)

        return stored, lambda keep, _: stored(slice(None), keep)

    def checks(self, draws: Draws) -> list[Check]:
        return []
