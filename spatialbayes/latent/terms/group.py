"""An independent normal effect of each level of a column."""

import numpy as np
import pandas as pd

from spatialbayes.data import columns
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, examples, suggest, warn
from spatialbayes.latent.terms.base import Predicted, Term
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.fields import Independent
from spatialbayes.outputs.surfaces import Draws, common_normals
from spatialbayes.parameters.priors import Prior, Priors


class Group(Term):
    """``stream`` numbers the groups, so that their unseen levels are drawn independently."""

    def __init__(self, rows: Rows, column: str, priors: Priors, unit: float, stream: int) -> None:
        self.column, self.stream = column, stream
        self.name = name = f"group_{columns.variable_name(column)}"
        self.levels = pd.Index(columns.labels(np.unique(rows.column(column)))).unique()
        if len(self.levels) < 2:
            raise DataError(f"The group {column!r} has a single level. Leave it out of groups=.")
        sd = priors.parameter(f"{name}_sd", Prior("HalfNormal", sigma=unit))
        field = Independent(len(self.levels), lambda values: values[sd.name] ** 2)
        coords = {f"{name}_level": self.levels.to_numpy()}
        super().__init__([Effect(name, coords, field, self.nodes(rows)[name])], [sd])
        self.symbols, self.equations = [name], [f"{name} ~ Normal(0, {name}_sd²)"]
        self.words = [f"an independent effect of each {column}"]

    def absent(self, rows: Rows) -> bool:
        return columns.match(self.column, rows.data.variables) is None

    def nodes(self, rows: Rows) -> dict[str, Array]:
        if self.absent(rows):
            return {}
        named = columns.labels(rows.column(self.column))
        node = self.levels.get_indexer(named)
        if len(unseen := pd.unique(named[node < 0])):
            raise DataError(
                f"{self.column!r} has levels that the fit never saw: {examples(unseen)}. "
                f"{suggest(unseen[0], self.levels)}"
            )
        return {self.name: np.asarray(node)}

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        if not self.absent(rows):
            return super().predicted(rows, draws, field_only)
        warn(
            f"The new data lack {self.column!r}, so the prediction is for a level that the fit has "
            "not seen, with that added uncertainty."
        )
        sd = draws[f"{self.name}_sd"]
        unseen = (sd * common_normals(len(sd), self.stream))[:, None]
        return lambda _: unseen, lambda keep, _: unseen[keep]
