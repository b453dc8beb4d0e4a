"""Matching one source's ids to another's, when a program has read some of them as numbers."""

import re
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd

from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array

# R writes 100000 as 1e+05. The exponent needs its sign, since 12E3 is more often a code.
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?([eE]\+[0-9]{1,2})?")


def _as_number(label: str) -> str:
    if not _NUMBER.fullmatch(label):
        return label
    whole, _, fraction = f"{Decimal(label):f}".partition(".")
    return f"{whole}.{fraction.rstrip('0')}"


def locate(given: Array, known: Array) -> Array:
    """Each given label's position among the known ones, or -1.

    A label that is not known as typed matches the one that is the same number, provided that no
    other label on either side is that number too.
    """
    position = pd.Index(known).get_indexer(pd.Index(given))
    if (position >= 0).all():
        return np.asarray(position)
    numbers = [_as_number(label) for label in known]
    ours, theirs = Counter(numbers), Counter(map(_as_number, set(given)))
    single = {n: k for k, n in enumerate(numbers) if ours[n] == 1 and theirs[n] == 1}
    position[position < 0] = [single.get(_as_number(label), -1) for label in given[position < 0]]
    return np.asarray(position)


def refuse_merged(given: Array, known: Array) -> None:
    """As floats, the ids 101.1 and 101.10 have become one."""
    counts = Counter(_as_number(label) for label in known if "." in label)
    if merged := [label for label in dict.fromkeys(given) if counts[_as_number(label)] > 1]:
        raise DataError(
            f"The table's ids are floats, and {examples(merged)} could each be several areas that "
            "differ only in zeros. Pass the file's path, or read its ids with dtype=str."
        )


def warn_if_respelt(given: Array, matched: Array, source: str) -> None:
    """Of zeros that were lost. 7.0 for 7 is only how a float is written."""
    pairs = {
        own: other
        for own, other in zip(given, matched, strict=True)
        if own != other and own != f"{other}.0"
    }
    if pairs:
        own, other = next(iter(pairs.items()))
        warn(
            f"{len(pairs)} ids of the {source} were matched to the areas' as numbers, such as "
            f"{own!r} to {other!r}. Keep ids as text, with their zeros, to match them exactly."
        )
