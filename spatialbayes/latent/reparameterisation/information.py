"""How much the data say about an effect, once those sampled after it have their say."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.latent.pilot import spread_over
from spatialbayes.latent.regression import Regression
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values


def row_weights(regression: Regression, position: int, values: Values) -> tuple[Array, Any]:
    """Each row's precision as an effect sees it, and how the parameters scale them all.

    Later independent effects that are nested in this one blur its data like extra noise.
    """
    effect, pilot = regression.effects[position], regression.pilot
    member, rows = regression.home(effect)
    family, observed, given = member.family, member.observed, pilot.weight[rows]
    node, weight = effect.node[observed], given
    nested: list[tuple[Any, float]] = []
    for later in reversed(regression.effects[position + 1 :]):
        if regression.home(later)[0] is not member:
            continue
        variance, inner = later.field.variance(pilot.values), later.node[observed]
        levels = len(np.unique(inner))
        plain = variance is not None and later.loading is None and effect.loading is None
        if plain and np.unique([inner, node], axis=1).shape[1] == levels:
            weight = weight / (1.0 + variance * np.bincount(inner, weight)[inner])
            nested.append((later.field, len(np.unique(node)) / levels))
    at_pilot = family.scatter(pilot.values)
    if not nested and not at_pilot:
        return weight, np.float64(1.0)
    by_row = max(1.0 / np.median(given), at_pilot)
    by_node = 1.0 / np.median(np.bincount(node, given)[np.unique(node)])

    def noise(at: Values) -> Any:
        own = by_node / by_row * (by_row - at_pilot + family.scatter(at))
        return own + sum(share * inner.variance(at) for inner, share in nested)

    return weight, noise(pilot.values) / noise(values)


def precision_gain(regression: Regression, position: int, values: Values) -> Any:
    """The precision of an effect's rows over the pilot's, as their family's parameters make it."""
    (member, rows), pilot = regression.home(regression.effects[position]), regression.pilot
    at_pilot = member.family.scatter(pilot.values)
    by_row = max(1.0 / np.median(pilot.weight[rows]), at_pilot)
    return by_row / (by_row - at_pilot + member.family.scatter(values))


def marginal_information(regression: Regression) -> list[Array]:
    """By effect and node, for its innovation. Later effects count as independent between nodes."""
    if not regression.effects:
        return []
    pilot, sizes = regression.pilot, regression.effect_sizes.tolist()
    loading = pilot.loading @ spread_over(regression.mixing(pilot.values), sizes)
    joint = sp.csr_array(loading.T @ sp.diags_array(pilot.weight) @ loading)
    least, found = 0.01 * joint.diagonal(), list[Array]()
    for k, effect in reversed(list(enumerate(regression.effects))):
        start = sum(sizes[:k])
        found.insert(0, np.maximum(joint.diagonal()[start:], least[start : start + sizes[k]]))
        cross, joint = joint[:start, start:], joint[:start, :start]
        if k and 2 * sizes[k] >= max(sizes[:k]):  # a coarser one would fill the matrix, for little
            prior = effect.field.precision(effect.field.weights(pilot.values)).diagonal()
            joint = joint - cross @ sp.diags_array(1.0 / (prior + found[0])) @ cross.T
    return found
