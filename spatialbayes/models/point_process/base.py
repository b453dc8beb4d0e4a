"""What all the models of `point_process` share."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError
from spatialbayes.models.base import Specification
from spatialbayes.models.point_process.gibbs.interactions import Interaction
from spatialbayes.models.point_process.trend import Trend
from spatialbayes.outputs import marginal_effects
from spatialbayes.outputs.surfaces import Curve, Draws

_VARIANTS: dict[frozenset[str], type["PatternModel"]] = {}


class PatternModel(Specification):
    """A subclass serves the calls in which just its ``options`` are among the arguments."""

    kind, title, unit = "point_process", "Point process", "one tile's points"
    options: ClassVar[tuple[str, ...]]
    measures = {"coef": "rate ratio"}  # noqa: RUF012

    trend: Trend
    interaction: Interaction | None = None

    def __init_subclass__(cls) -> None:
        if "options" in vars(cls):
            _VARIANTS[frozenset(cls.options)] = cls

    @classmethod
    def variant(cls, arguments: Mapping[str, Any]) -> type["PatternModel"]:
        return _VARIANTS[frozenset({"field", "varying"} & set(arguments))]

    def member(self, label: Any, draws: Draws) -> tuple["OnePattern", Draws]:
        """The model of one of its patterns, with that one's parameters."""
        raise NotImplementedError

    def cellwise(self, new: xr.Dataset) -> bool:
        return "point" not in new.dims  # another pattern is read with its whole window

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return marginal_effects.partial_effects(
            self.trend.design, self.trend.typical, draws["coef"], "log trend"
        )


class OnePattern(PatternModel):
    pattern: Pattern

    @classmethod
    def within(cls, whole: PatternModel, data: xr.Dataset) -> Any:
        """A blank one, for a model of several patterns to assemble."""
        part = object.__new__(cls)
        part.data, part.axes, part.arguments = data, {}, dict(whole.arguments)
        return part

    def member(self, label: Any, draws: Draws) -> tuple["OnePattern", Draws]:
        if label is not None:
            raise DataError("This fit is of one pattern. Leave out pattern=.")
        return self, draws

    def replicates(self, draws: Draws, count: int, rng: np.random.Generator) -> Iterator[Pattern]:
        """From the posterior predictive distribution."""
        raise NotImplementedError


def some_draws(draws: Draws, count: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    total = len(draws["coef"])
    chosen = rng.choice(total, count, replace=count > total)
    return [{name: values[k] for name, values in draws.items()} for k in chosen]
