"""Neighbours from GAL and GWT files, and from INLA's graph files."""

from dataclasses import dataclass
from itertools import islice

import scipy.sparse as sp

from spatialbayes.data.read import tables
from spatialbayes.errors import DataError, examples

type Link = tuple[str, str, float]


@dataclass(frozen=True)
class GraphFile:
    """Of its ``size`` nodes, a GWT file gives ``labels`` only to those that have links."""

    labels: list[str]
    weights: sp.csr_array
    size: int
    numbered: bool  # the format labels nodes by position


def read(source: tables.Source) -> GraphFile:
    path = tables.existing(source)
    if not path.is_file() or path.stat().st_size > tables.MOST_BYTES:
        raise DataError(f"{path.name} is a folder or too large for a graph. Name the graph's file.")
    text, suffix = tables.decode(path.read_bytes(), path.name), path.suffix.lower()
    lines = [words for line in text.splitlines() if (words := line.split("#")[0].split())]
    try:
        head, rest = lines[0], lines[1:]
        if suffix in (".gal", ".gwt"):
            size = int(head[1] if len(head) > 1 else head[0])  # GeoDa writes "0 size layer id"
        else:
            size, rest = int(head[0]), [head[1:], *rest]
        labels, links = _pairs(rest) if suffix == ".gwt" else _lists(rest)
        if len(labels) > size or (len(labels) < size and suffix != ".gwt"):
            raise ValueError(f"it announces {size} areas and lists {len(labels)}")
        node = {label: k for k, label in enumerate(labels)}
        if len(node) < len(labels):
            raise ValueError("it lists an area twice")
        if strangers := [other for _, other, _ in links if other not in node]:
            raise ValueError(f"the neighbours {examples(strangers)} have no entry of their own")
    except (ValueError, IndexError) as error:
        cause = "it ends early" if isinstance(error, IndexError) else error
        raise DataError(
            f"{path.name} cannot be read as a graph: {cause}. Give a .gal or .gwt file, or a graph "
            "in INLA's text format under any other ending."
        ) from error
    unique = {(node[own], node[other]): weight for own, other, weight in links}
    ends = [pair[0] for pair in unique], [pair[1] for pair in unique]
    weights = sp.csr_array((list(unique.values()), ends), shape=(len(labels),) * 2, dtype=float)
    return GraphFile(labels, weights, size, suffix not in (".gal", ".gwt"))


def _lists(lines: list[list[str]]) -> tuple[list[str], list[Link]]:
    """GAL and INLA both give a label, a count and that many neighbours; only line breaks differ."""
    words = (word.strip('"') for line in lines for word in line)
    labels: list[str] = []
    links: list[Link] = []
    for label in words:
        count = next(words, "")
        if not count.isdecimal() or len(count) > 9:
            raise ValueError(f"{label!r} is not followed by its number of neighbours")
        if len(others := list(islice(words, int(count)))) < int(count):
            raise ValueError(f"it ends among the neighbours of {label!r}")
        labels.append(label)
        links += [(label, other, 1.0) for other in others]
    return labels, links


def _pairs(lines: list[list[str]]) -> tuple[list[str], list[Link]]:
    if odd := [" ".join(line) for line in lines if len(line) != 3]:
        raise ValueError(f"{odd[0]!r} is not two ids and a weight")
    # The weight is usually a distance, and at distance zero two areas are still neighbours.
    links = [(a.strip('"'), b.strip('"'), float(weight) or 1.0) for a, b, weight in lines]
    return list(dict.fromkeys(label for link in links for label in link[:2])), links
