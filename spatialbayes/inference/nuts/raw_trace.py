"""Reading nutpie's Arrow trace in place. Its own conversion copies every draw, on one core."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow as pa
import xarray as xr

from spatialbayes.numerics import Array


@dataclass(frozen=True)
class Chain:
    """``values`` has a row for each draw after the warm-up; ``stats`` cover every iteration."""

    values: Array
    stats: dict[str, Array]

    @property
    def tune(self) -> int:
        return int(self.stats["tuning"].sum())


def read(raw: Any) -> list[Chain]:
    """The chains that got past their warm-up. The model has one variable, a vector."""
    chains = []
    for draws, stats in zip(*raw.get_arrow_trace(), strict=True):
        table = pa.record_batch(stats)
        # The other columns are vectors, and messages that would not survive saving.
        numbers = {
            name: _filled(column)
            for name, column in zip(table.column_names, table.columns, strict=True)
            if pa.types.is_primitive(column.type)
        }
        if len(kept := pa.record_batch(draws).column(0)[numbers["tuning"].sum() :]):
            chains.append(Chain(kept.flatten().to_numpy().reshape(len(kept), -1), numbers))
    return chains


def _filled(column: Any) -> Array:
    blank = np.nan if pa.types.is_floating(column.type) else pa.scalar(0).cast(column.type)
    return np.asarray((column.fill_null(blank) if column.null_count else column).to_numpy(False))


def statistics(chains: list[Chain], iterations: slice, settings: Any) -> xr.Dataset:
    """Of chains that all made these iterations."""
    found = {
        name: (("chain", "draw"), np.array([chain.stats[name][iterations] for chain in chains]))
        for name in chains[0].stats
        if name not in ("chain", "draw", "tuning")
    }
    attrs = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "inference_library_settings": json.dumps(settings.as_dict()),
    }
    count = iterations.stop - iterations.start
    return xr.Dataset(found, {"chain": np.arange(len(chains)), "draw": np.arange(count)}, attrs)
