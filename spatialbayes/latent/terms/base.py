"""A random term of a linear predictor: its effects, their parameters, and its words."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialbayes.data.rows import Rows
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, Joint, Units
from spatialbayes.parameters.priors import Parameter

# Draws for a few rows at a time, and some draws for all rows at once.
type Predicted = tuple[Callable[[Units], Array], Joint]


@dataclass(frozen=True)
class Names:
    """How a term's variables are told from those of another response or covariate.

    Terms that are correlated have the same ``common`` prefix, for all but their sds and effects.
    """

    prefix: str = ""
    suffix: str = ""
    common: str | None = None
    follows: bool = False  # whether it is correlated with an earlier term

    def __call__(self, stem: str) -> str:
        return f"{self.prefix}{stem}{self.suffix}"

    def shared(self, stem: str) -> str:
        return self(stem) if self.common is None else f"{self.common}{stem}{self.suffix}"

    def in_text(self, line: str) -> str:
        line = re.sub(r"\b(time_)?(field|site)(_sd|_effect)?(\b|(?=²))", lambda m: self(m[0]), line)
        line = re.sub(r"\btime_(?:sd|effect)\b", lambda m: self(m[0]), line)
        common = r"\b(?:spatial_share|dependence|time_correlation|lengthscale)\b"
        return re.sub(common, lambda m: self.shared(m[0]), line)


@dataclass(frozen=True)
class Domain:
    """The rows that a term serves, and those of all the terms that must have the same nodes."""

    rows: Rows
    every: Rows
    observed: Rows


class Term:
    """Effects that add up, all times a covariate if ``by`` gives one."""

    by: Callable[[Rows], Array] | None = None
    spatial: Sequence[str] = ()  # the effects that make up the map of a field
    symbols: Sequence[str] = ()  # as the predictor's equation shows it
    equations: Sequence[str] = ()
    words: Sequence[str] = ()  # its name in a sentence
    hidden: Sequence[str] = ()  # stored variables that are no part of the summary

    def __init__(
        self, effects: Sequence[Effect] = (), parameters: Sequence[Parameter] = ()
    ) -> None:
        self.effects, self.parameters = [*effects], [*parameters]

    @property
    def reported(self) -> Sequence[Parameter]:
        """Its parameters as the user states and reads them."""
        return self.parameters

    def derived(self, values: Values, xp: Any = np) -> dict[str, Any]:
        """Further values that its effects read."""
        return {}

    def scaled_by(self, rows: Rows, label: str, by: Callable[[Rows], Array]) -> "Term":
        """Make it a varying slope of a covariate."""
        self.by, self.symbols = by, [f"{symbol} · {label}" for symbol in self.symbols]
        self.effects = [
            replace(e, loading=(e.on(slice(None)).T * by(rows)).T) for e in self.effects
        ]
        return self

    def nodes(self, rows: Rows) -> dict[str, Array]:
        """By effect, the node of each of any rows, or -1 where it has none."""
        return {}

    def dependent(self, rows: Rows) -> bool:
        """Whether these rows need joint draws, beyond what `predicted` gives each alone."""
        return False

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        """The sum of its effects at rows that have nodes, before any covariate multiplies it."""
        nodes = {n: at for n, at in self.nodes(rows).items() if n in self.spatial or not field_only}

        def stored(units: Units, keep: Units = slice(None)) -> Array:
            return np.sum([surfaces.take(draws[n][keep], at[units]) for n, at in nodes.items()], 0)

        return stored, lambda keep, _: stored(slice(None), keep)

    def checks(self, draws: Draws) -> list[Check]:
        return []
