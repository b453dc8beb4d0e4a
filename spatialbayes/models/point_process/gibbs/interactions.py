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
    column = (ones - 1 - (r == 0)).astype(np.int64)
    return Rule.single(kind, r * ones, hard * ones, column, saturation)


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
    """The intensity is multiplied by eta to the power of the share of a disc that others cover.

    All discs have radius ``r``. Eta above 1 is clustering. It is gamma^(pi r^2), where gamma is the
    factor per unit of area.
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
        return Rule.single(PAIRS, radii, hard, column, 0.0)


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


type Part = Strauss | MultiStrauss | Geyer | AreaInteraction


@dataclass(frozen=True, init=False, repr=False)
class Hybrid:
    """A product of interactions, each with its own gamma.

    ``Hybrid(Strauss(2), Geyer(10, 3))`` can inhibit close by and cluster further off. Unless one
    part has a hard core, the Strauss parts together may not attract at any distance.
    """

    parts: tuple[Part, ...]

    def __init__(self, *parts: "Part | Hybrid") -> None:
        if len(parts) < 2 or not all(isinstance(own, tuple(_KINDS.values())) for own in parts):
            raise DataError(
                "Hybrid takes two or more interactions, as in Hybrid(Strauss(2), Geyer(10, 3)), "
                f"not {parts!r}."
            )
        object.__setattr__(self, "parts", tuple(p for own in parts for p in parts_of(own)))

    def __repr__(self) -> str:
        return f"Hybrid({', '.join(map(repr, self.parts))})"

    def _rule(self, types: Sequence[str]) -> Rule:
        rule = Rule.product([part._rule(types) for part in self.parts])
        for k, part in enumerate(self.parts):
            used = rule.column[k] >= 0
            if np.any(rule.radii[k][used] * (1 + (rule.kind[k] == AREA)) <= rule.hard.min()) or (
                isinstance(part, MultiStrauss) and np.any((rule.radii[k] <= rule.hard)[used])
            ):
                raise DataError(
                    f"{part} acts only within another part's hard core, where no points lie. Give "
                    "it a larger r, or leave it out."
                )
            alike = (rule.kind[:k] == rule.kind[k]) & (rule.saturation[:k] == rule.saturation[k])
            if np.any((rule.radii[:k][alike] == rule.radii[k]) & used):
                raise DataError(
                    f"{part} repeats an earlier part of the Hybrid, so the data cannot tell their "
                    "gammas apart. Give it another r, or leave it out."
                )
        return rule


type Interaction = Part | Hybrid
_KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Strauss, MultiStrauss, Geyer, AreaInteraction, Hybrid)
}


def parts_of(interaction: Interaction | None) -> tuple[Part, ...]:
    if isinstance(interaction, Hybrid):
        return interaction.parts
    return () if interaction is None else (interaction,)


def parse(given: Any) -> Interaction | None:
    """From itself, or from the table that recipes and saved fits hold."""
    if given is None or isinstance(
        given, Strauss | MultiStrauss | Geyer | AreaInteraction | Hybrid
    ):
        return given
    if not (isinstance(given, Mapping) and "kind" in given):
        raise DataError(
            f"interaction must be None or like sb.patterns.Geyer(r=100, saturation=2), not "
            f"{given!r}. In a recipe, write {{ kind = 'Geyer', r = 100, saturation = 2 }}."
        )
    kind, options = _KINDS[choose("interaction", given["kind"], _KINDS)], dict(given)
    del options["kind"]
    if kind is Hybrid and set(options) == {"parts"} and isinstance(options["parts"], list):
        parts: list[Any] = [parse(own) for own in options["parts"]]
        return Hybrid(*parts)
    try:
        return kind(**options)
    except TypeError as error:
        raise DataError(f"{given['kind']} takes {list(kind.__annotations__)}.") from error


def rule_of(interaction: Interaction | None, types: Sequence[str]) -> Rule:
    return interaction._rule(types) if interaction else _uniform(PAIRS, types, 0.0, 0.0, 0.0)


def entries(interaction: Interaction | None, types: Sequence[str]) -> list[tuple[str, Part]]:
    """Each log gamma's label, which is empty for a lone one, and the part that it belongs to."""
    parts, found = parts_of(interaction), []
    kinds = [type(part).__name__ for part in parts]
    for k, (kind, part) in enumerate(zip(kinds, parts, strict=True)):
        name = kind + f" {kinds[: k + 1].count(kind)}" * (kinds.count(kind) > 1)
        labels = [name * (len(parts) > 1)]
        if isinstance(part, MultiStrauss):
            pairs = np.argwhere(np.triu(part._rule(types).column[0] >= 0))
            labels = [f"{name}: " * (len(parts) > 1) + f"{types[i]}, {types[j]}" for i, j in pairs]
        found += [(label, part) for label in labels]
    return found


def as_data(interaction: Interaction | None, types: Sequence[str]) -> dict[str, Any] | None:
    if isinstance(interaction, Hybrid):
        return {"kind": "Hybrid", "parts": [as_data(part, types) for part in interaction.parts]}
    if isinstance(interaction, MultiStrauss):
        _, radii, hard, *_ = interaction._rule(types)
        return {"kind": "MultiStrauss", "r": radii[0].tolist(), "hard_core": hard.tolist()}
    return (
        None if interaction is None else {"kind": type(interaction).__name__} | asdict(interaction)
    )
