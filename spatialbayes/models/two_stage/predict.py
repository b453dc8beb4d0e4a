"""Predictions of the population stage."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import xarray as xr

from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.families.poisson import Poisson
from spatialbayes.latent.predict import response_surface
from spatialbayes.models.two_stage.area_noise import NoisyPoisson
from spatialbayes.models.two_stage.imputation import Imputation
from spatialbayes.models.two_stage.population import Population
from spatialbayes.numerics import Array, graphs
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.surfaces import Block, Draws, Parts, Surface, Units
from spatialbayes.parameters.priors import Priors


def population_surface(stage: Population, target: str, new: xr.Dataset, draws: Draws) -> Surface:
    """``population`` by pixel, by ``overlaps``, as a ``rate``, as area ``totals``, or the field."""
    if target == stage.effect.name:
        if "area" not in new.dims:
            raise DataError(f"{target!r} is by area, but the new data have no areas.")
        rows = Rows.over(new, AREAS)
        rows, node = surfaces.within(rows, rows.nodes(stage.lattice), stage.data)
        label = f"field on log {stage.response}"
        return surfaces.latent_surface(rows, label, draws[target], node)
    imputed = stage.imputation(draws, new)
    pieces = imputed.pieces
    if target == "totals":
        rows = Rows.over(new if "area" in new.dims else stage.data, AREAS)
        rows, node = surfaces.within(rows, rows.nodes(stage.lattice), stage.data)
        return _totals(stage, rows, node, imputed, draws)
    if target == "overlaps":
        index, overlap = np.unique(pieces.index, return_inverse=True)
        sums = sp.csr_array(graphs.selector(overlap, len(index)).T)
        rows, label = Rows(pieces.data, ("overlap",), index), "overlap"
    else:
        rows = stage.with_covariates(Rows.over(new, GRID).inside())
        rows, node = surfaces.on_pixels(rows, Lattice(pieces.data, GRID, pieces.cells.index))
        sums, label = imputed.by_pixel[node], "pixel"
    if target == "rate":
        return _rates(stage, rows, sums, imputed, draws)

    def parts() -> Parts:
        kept = np.unique(sums.indices)
        joint = {
            "observation": lambda keep, rng: imputed.joint(keep, rng)[:, kept],
            "expected": lambda keep, _: imputed.joint(keep)[:, kept],
        }
        cell = pieces.cells.index[pieces.pixel[kept]]
        return Parts(pieces.data, cell, pieces.zone[kept], pieces.zone_shapes, joint)

    return Surface(
        rows,
        f"{stage.response} per {label}",
        lambda units: imputed.block(sums[units]),
        {"observation": lambda keep, rng: (sums @ imputed.joint(keep, rng).T).T},
        parts,
    )


def _log_means(stage: Population, imputed: Imputation, draws: Draws) -> Array:
    """Of each area's total, with its own effect drawn given the fitted total if there is one."""
    log_mean, family = imputed.log_rate + imputed.noise, stage.regression.family
    if isinstance(family, NoisyPoisson):
        at, rng = stage.regression.observed, np.random.default_rng([0, 8])
        fitted = imputed if imputed.pieces is stage.pieces else stage.imputation(draws, stage.data)
        own = family.effects_given(rng, fitted.log_rate[:, at], family.y, family.shape(draws))
        log_mean[:, at] = imputed.log_rate[:, at] + own
    if imputed.margins is not None and (unknown := np.isnan(imputed.totals)).any():
        raked = imputed.expected @ graphs.selector(imputed.pieces.zone_area, len(unknown))
        log_mean[:, unknown] = np.log(np.maximum(raked[:, unknown], 1e-300))
    return np.asarray(log_mean)


def _totals(
    stage: Population, rows: Rows, node: Array, imputed: Imputation, draws: Draws
) -> Surface:
    family, ones = stage.regression.family, np.ones(len(rows))

    def surface(log_mean: Array, law: Family) -> Surface:
        label = f"{stage.response} per area"
        return response_surface(
            rows, label, lambda units: log_mean[:, node[units]], law, ones, draws
        )

    integrated = surface(imputed.log_rate, family)
    if not stage.varies and stage.margins is None:
        return integrated
    given = surface(
        _log_means(stage, imputed, draws), Poisson(family.y, family.size, Priors(None), "")
    )
    # Only held-out totals are scored, and their effects are better integrated than drawn.
    return replace(
        given, block=lambda u: replace(given.block(u), density=integrated.block(u).density)
    )


def _rates(
    stage: Population, rows: Rows, sums: sp.csr_array, imputed: Imputation, draws: Draws
) -> Surface:
    """The Poisson mean over the exposure, which unlike a share of the total is smoothed."""
    pieces = imputed.pieces
    mean = np.exp(_log_means(stage, imputed, draws))
    exposure = sums @ (pieces.weight * pieces.exposed)
    rows, sums, exposure = rows.keep(exposure > 0), sums[exposure > 0], exposure[exposure > 0]

    def block(units: Units) -> Block:
        piece, starts = sums[units].indices, sums[units].indptr[:-1]
        expected = imputed.shares(piece) * mean[:, pieces.area[piece]]
        rate = np.add.reduceat(expected, starts, axis=1) / exposure[units]
        return replace(Block.certain(rate), link=np.log(np.maximum(rate, 1e-300)))

    return Surface(rows, f"{stage.response} per unit of {stage.exposure}", block)
