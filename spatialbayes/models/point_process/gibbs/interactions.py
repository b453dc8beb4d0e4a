"""How the points of a Gibbs process attract or repel each other."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spatialbayes.errors import DataError, choose, positive
from spatialbayes.models.point_process.gibbs.sufficient_statistics import (
    AREA,
    PAIRS,
    SATURATED,
    Rule,
)
from spatialbayes.numerics import Array


def _uniform(kind: int, types: Sequence[str], r: float, hard: float, saturation: float) -> Rule:
    ones = np.ones((max(len(types), 1),) * 2)
    return Rule(kind, r * ones, hard * ones, (ones - 1 - (r == 0)).astype(np.int64), saturation)


@dataclass(frozen=True)
class Strauss:
    """Each pair of points within ``r`` multiplies the density by gamma.

    Gamma is at most 1, unless no two points can be closer than a ``hard_core``.
    """

    r: float
    hard_core: float | None = None

    def __post_init__(self) -> None:
        radius = positive("r", self.r)
        if self.hard_core is not None and positive("hard_core", self.hard_core) >= radius:
            raise DataError(f"hard_core must be below r = {self.r}, not {self.hard_core}.")

    def _rule(self, types: Sequence[str]) -> Rule:
        return _uniform(PAIRS, types, self.r, self.hard_core or 0.0, 0.0)


@dataclass(frozen=True)
class Geyer:
    """Each point multiplies the density by gamma per neighbour within ``r``, up to ``saturation``.

    Gamma above 1 is clustering. A pair counts twice, so gamma squared is like Strauss's.
    """

    r: float
    saturation: float

    def __post_init__(self) -> None:
        positive("r", self.r), positive("saturation", self.saturation)

    def _rule(self, types: Sequence[str]) -> Rule:
        return _uniform(SATURATED, types, self.r, 0.0, float(self.saturation))


@dataclass(frozen=True)
class AreaInteraction:
    """The intensity is multiplied by gamma to the power of the share of a disc that others cover.

    All discs have radius ``r``. Gamma above 1 is clustering. It is often called eta.
    """

    r: float

    def __post_init__(self) -> None:
        positive("r", self.r)

    def _rule(self, types: Sequence[str]) -> Rule:
        return _uniform(AREA, types, self.r, 0.0, 0.0)


@dataclass(frozen=True)
class MultiStrauss:
    """A Strauss interaction with its own gamma for each pair of types.

    ``r`` and ``hard_core`` are each one number, a symmetric matrix in the sorted order of the
    types, or a dict such as ``{("large", "small"): 10}``. A radius of 0, or left out, means none.
    """

    r: Any
    hard_core: Any = None

    def _rule(self, types: Sequence[str]) -> Rule:
        if len(types) < 2:
            raise DataError(
                "MultiStrauss needs types. Give mark= to sb.data.pattern, or use Strauss."
            )
        radii = _by_types("r", self.r, types)
        hard = _by_types("hard_core", 0 if self.hard_core is None else self.hard_core, types)
        if not radii.any() or np.any((hard >= radii) & (radii > 0)):
            raise DataError("MultiStrauss needs a positive r, and each hard_core below its r.")
        column, pairs = np.full(radii.shape, -1), np.nonzero(np.triu(radii))
        column[pairs] = column[pairs[::-1]] = np.arange(len(pairs[0]))
        return Rule(PAIRS, radii, hard, column, 0.0)


def _by_types(option: str, value: Any, types: Sequence[str]) -> Array:
    matrix = np.zeros((len(types), len(types)))
    try:
        for pair, radius in value.items() if isinstance(value, Mapping) else ():
            first, second = (types.index(choose("type", str(name), types)) for name in pair)
            if matrix[first, second] not in (0, radius):
                raise DataError(f"{option} gives two radii for {pair}. Keep one.")
            matrix[first, second] = matrix[second, first] = radius
        if not isinstance(value, Mapping):
            matrix += np.array(value, float).reshape(matrix.shape if np.ndim(value) else ())
    except DataError:
        raise
    except (TypeError, ValueError):
        matrix += np.nan
    if not (np.array_equal(matrix, matrix.T) and np.all((matrix >= 0) & (matrix < np.inf))):
        raise DataError(
            f"{option} must be a distance, a symmetric matrix over {list(types)}, or a dict by "
            f"pairs of those types, not {value!r}."
        )
    return matrix


type Interaction = Strauss | MultiStrauss | Geyer | AreaInteraction
_KINDS = {kind.__name__: kind for kind in (Strauss, MultiStrauss, Geyer, AreaInteraction)}


def parse(given: Any) -> Interaction | None:
    """From itself, or from the table that recipes and saved fits hold."""
    if given is None or isinstance(given, Strauss | MultiStrauss | Geyer | AreaInteraction):
        return given
    if not (isinstance(given, Mapping) and "kind" in given):
        raise DataError(
            f"interaction must be None or like sb.patterns.Geyer(r=100, saturation=2), not "
            f"{given!r}. In a recipe, write {{ kind = 'Geyer', r = 100, saturation = 2 }}."
        )
    kind, options = _KINDS[choose("interaction", given["kind"], _KINDS)], dict(given)
    del options["kind"]
    try:
        return kind(**options)
    except TypeError as error:
        raise DataError(f"{given['kind']} takes {list(kind.__annotations__)}.") from error


def rule_of(interaction: Interaction | None, types: Sequence[str]) -> Rule:
    return interaction._rule(types) if interaction else _uniform(PAIRS, types, 0.0, 0.0, 0.0)


def as_data(interaction: Interaction | None, types: Sequence[str]) -> dict[str, Any] | None:
    if isinstance(interaction, MultiStrauss):
        rule = interaction._rule(types)
        return {"kind": "MultiStrauss", "r": rule.radii.tolist(), "hard_core": rule.hard.tolist()}
    return (
        None if interaction is None else {"kind": type(interaction).__name__} | asdict(interaction)
    )
