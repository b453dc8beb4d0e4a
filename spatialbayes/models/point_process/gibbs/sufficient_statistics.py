"""The interaction statistics of Gibbs point processes, on points held in a cell list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatialbayes.models.point_process.gibbs import disc_overlap
from spatialbayes.numerics import Array, kernel

PAIRS, SATURATED, AREA = range(3)
_MOST_CELLS = 1000  # along a side


class Rule(NamedTuple):
    """One or more parts, whose densities multiply. All but ``hard`` have a first axis of parts.

    ``radii``, ``hard`` and ``column`` are by two types. A column of -1 means no statistic.
    """

    kind: Array
    radii: Array
    hard: Array
    column: Array
    saturation: Array

    @classmethod
    def single(cls, kind: int, radii: Array, hard: Array, column: Array, most: float) -> "Rule":
        return cls(np.array([kind]), radii[None], hard, column[None], np.array([float(most)]))

    @classmethod
    def product(cls, rules: Sequence["Rule"]) -> "Rule":
        kind, radii, hard, column, saturation = zip(*rules, strict=True)
        starts = np.cumsum([0, *(rule.size for rule in rules[:-1])])
        moved = [np.where(own < 0, -1, own + k) for own, k in zip(column, starts, strict=True)]
        return cls(
            np.concatenate(kind),
            np.concatenate(radii),
            np.max(hard, axis=0),
            np.concatenate(moved),
            np.concatenate(saturation),
        )

    @property
    def size(self) -> int:
        return int(self.column.max()) + 1

    def _farthest(self, doubled: Array) -> float:
        return float(max(np.max(self.radii.max(axis=(1, 2)) * (1 + doubled)), self.hard.max()))

    @property
    def search(self) -> float:
        """How far away a point can be a neighbour."""
        return self._farthest(self.kind == AREA)

    @property
    def reach(self) -> float:
        """How far away a point can matter, which for Geyer's model includes neighbours' own."""
        return self._farthest(self.kind != PAIRS)


class Points(NamedTuple):
    """Each cell's points are a chain: ``head`` has its first, and ``link`` each one's next."""

    xy: Array
    marks: Array
    near: Array  # by part, how many others lie within the radius, for Geyer's model
    link: Array
    head: Array
    frame: Array  # the corner, and a cell's side
    work: Array


def cell_list(rule: Rule, xy: Array, marks: Array, bounds: Array, room: int = 0) -> Points:
    """With ``room`` for that many more."""
    spans, size = np.subtract(bounds[2:], bounds[:2]), len(xy) + room
    sparse = np.sqrt(spans.prod() / (size + 1))
    side = max(rule.search * (1 + 1e-9), spans.max() / _MOST_CELLS, sparse)
    points = Points(
        np.r_[xy, np.zeros((room, 2))],
        np.r_[marks, np.zeros(room)].astype(np.int64),
        np.zeros((len(rule.kind), size), np.int64),
        np.empty(size, np.int64),
        np.full((spans // side).astype(int) + 1, -1),
        np.r_[bounds[:2], side],
        np.empty((disc_overlap.SCRATCH_ROWS, size + 6)),
    )
    _insert_all(rule, points, len(xy))
    return points


@kernel(inline="always")
def _cell(frame: Array, head: Array, x: float, y: float) -> tuple[int, int]:
    i, j = int((x - frame[0]) / frame[2]), int((y - frame[1]) / frame[2])
    return min(max(i, 0), head.shape[0] - 1), min(max(j, 0), head.shape[1] - 1)


@kernel
def _recount(rule: Rule, part: int, points: Points, own: int, step: int) -> None:
    xy, _, near, link, head, frame, _ = points
    across, up = _cell(frame, head, xy[own, 0], xy[own, 1])
    near[part, own], limit = 0, rule.radii[part, 0, 0] ** 2
    for i in range(max(across - 1, 0), min(across + 2, head.shape[0])):
        for j in range(max(up - 1, 0), min(up + 2, head.shape[1])):
            k = head[i, j]
            while k >= 0:
                if (xy[k, 0] - xy[own, 0]) ** 2 + (xy[k, 1] - xy[own, 1]) ** 2 <= limit:
                    near[part, k] += step
                    near[part, own] += 1
                k = link[k]


@kernel
def insert(rule: Rule, points: Points, own: int) -> None:
    for part in range(len(rule.kind)):
        if rule.kind[part] == SATURATED:
            _recount(rule, part, points, own, 1)
    i, j = _cell(points.frame, points.head, points.xy[own, 0], points.xy[own, 1])
    points.link[own], points.head[i, j] = points.head[i, j], own


@kernel
def remove(rule: Rule, points: Points, own: int) -> None:
    link, head = points.link, points.head
    i, j = _cell(points.frame, head, points.xy[own, 0], points.xy[own, 1])
    k = head[i, j]
    if k == own:
        head[i, j] = link[own]
    else:
        while link[k] != own:
            k = link[k]
        link[k] = link[own]
    for part in range(len(rule.kind)):
        if rule.kind[part] == SATURATED:
            _recount(rule, part, points, own, -1)


@kernel
def _insert_all(rule: Rule, points: Points, count: int) -> None:
    for own in range(count):
        insert(rule, points, own)


@kernel
def statistic(
    rule: Rule, points: Points, x: float, y: float, mark: int, skip: int, out: Array
) -> bool:
    """What a point here adds to the statistics of all but ``skip``; False in a hard core."""
    kinds, radii, hard, column, saturations = rule
    xy, marks, near, link, head, frame, work = points
    across, up = _cell(frame, head, x, y)
    for c in range(len(out)):
        out[c] = 0.0
    for part in range(len(kinds)):
        kind, radius, most = kinds[part], radii[part, 0, 0], saturations[part]
        count, own = 0, column[part, 0, 0]
        for i in range(max(across - 1, 0), min(across + 2, head.shape[0])):
            for j in range(max(up - 1, 0), min(up + 2, head.shape[1])):
                following = head[i, j]
                while following >= 0:
                    k = following
                    following = link[k]
                    if k == skip:
                        continue
                    east, north = xy[k, 0] - x, xy[k, 1] - y
                    squared = east * east + north * north
                    if kind == PAIRS:  # only these parts bring hard cores
                        other = marks[k]
                        if squared < hard[mark, other] ** 2:
                            return False
                        c = column[part, mark, other]
                        if squared <= radii[part, mark, other] ** 2 and c >= 0:
                            out[c] += 1.0
                    elif kind == SATURATED and squared <= radius**2:
                        count, had = count + 1, near[part, k]
                        if skip >= 0:
                            apart = (xy[k, 0] - xy[skip, 0]) ** 2 + (xy[k, 1] - xy[skip, 1]) ** 2
                            had -= apart <= radius**2
                        out[own] += min(most, had + 1) - min(most, had)
                    elif kind == AREA and squared < 4 * radius**2:
                        work[0, count], work[1, count] = east / radius, north / radius
                        count += 1
        if kind == SATURATED:
            out[own] += min(most, count)
        elif kind == AREA:
            out[own] = disc_overlap.covered(work, count)
    return True


@kernel
def _statistics(
    rule: Rule, points: Points, xy: Array, marks: Array, skip: Array, out: Array
) -> Array:
    allowed, own = np.empty(len(xy), np.bool_), np.empty(out.shape[1])
    for i in range(len(xy)):
        allowed[i] = statistic(rule, points, xy[i, 0], xy[i, 1], marks[i], skip[i], own)
        for c in range(len(own)):
            out[i, c] = own[c]
    return allowed


def statistics(
    rule: Rule, points: Points, xy: Array, marks: Array, skip: Array | None = None
) -> tuple[Array, Array]:
    """`statistic` at many places, as rows, and whether each lies outside every hard core."""
    out = np.zeros((len(xy), rule.size))
    if not rule.search:
        return out, np.ones(len(xy), bool)
    skip = np.full(len(xy), -1) if skip is None else skip
    xy, marks, skip = np.ascontiguousarray(xy), marks.astype(np.int64), skip.astype(np.int64)
    return out, _statistics(rule, points, xy, marks, skip, out)


@kernel
def without(rule: Rule, points: Points, absent: Array, own: Array, size: int) -> Array:
    """The statistics of some points given the rest, each with one other taken away."""
    out, xy = np.empty((len(own), size)), points.xy
    for k in range(len(own)):
        if k == 0 or absent[k] != absent[k - 1]:
            remove(rule, points, absent[k])
        statistic(rule, points, xy[own[k], 0], xy[own[k], 1], points.marks[own[k]], own[k], out[k])
        if k + 1 == len(own) or absent[k] != absent[k + 1]:
            insert(rule, points, absent[k])
    return out
