"""The minimum noise fraction transform, and the purity of pixels in its components."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialbayes.errors import DataError, whole_number
from spatialbayes.files import Target
from spatialbayes.landcover.imagery import spectra
from spatialbayes.landcover.imagery.images import Background, Bands, Image
from spatialbayes.numerics import Array


@dataclass(frozen=True)
class Transform:
    mean: Array
    eigenvalues: Array
    loadings: Array

    @classmethod
    def of(cls, image: Image) -> "Transform":
        moments = spectra.Moments(len(image.bands), image.grid.shape[1])
        for _, block in image.blocks():
            moments.add(block)
        if moments.counts[1] <= len(image.bands) or not moments.noise.any():
            raise DataError(
                f"The noise cannot be estimated from {moments.counts[1]} pairs of neighbouring "
                "pixels: they are too few, or do not differ. Use a larger image, and check its "
                "background."
            )
        return cls(moments.mean, *spectra.noise_axes(moments.total, moments.noise))

    def leading(self, components: int | None) -> "Transform":
        most = len(self.eigenvalues)
        count = most if components is None else whole_number("components", components)
        if count > most:
            raise DataError(
                f"The {len(self.mean)} bands vary in only {most} independent directions, which "
                f"give at most {most} components and {most + 1} endmembers. Ask for fewer."
            )
        return Transform(self.mean, self.eigenvalues[:count], self.loadings[:count].copy())

    def __call__(self, block: Array) -> Array:
        return np.asarray(spectra.project(block, self.mean, self.loadings))


def purest(
    image: Image, spaces: list[Transform], projections: int, extremes: int, seed: int
) -> list[tuple[Array, Array]]:
    """In each space: flat north-up indices of the pixels with any purity, and their purities."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    projections, searches = whole_number("projections", projections), []
    for space in spaces:
        lines = rng.normal(size=(projections, len(space.loadings)))
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        ends = np.vstack([lines, -lines])
        searches.append(spectra.Extremes(ends, whole_number("extremes", extremes)))
    for _, block in image.blocks():
        for search, space in zip(searches, spaces, strict=True):
            search.add(space(block))
    return [search.tally() for search in searches]


def noise_fractions(
    image: Bands,
    components: int | None = None,
    *,
    background: Background = None,
    path: Target | None = None,
    chunk_rows: int | None = None,
) -> xr.Dataset:
    """The minimum noise fraction (MNF) transform: components by falling signal-to-noise ratio.

    Noise is estimated from the differences between valid pixels that share a side.

    Parameters
    ----------
    image, background, path, chunk_rows
        As for `unmix`.
    components
        How many to keep. By default, as many as there are independent bands.

    Returns
    -------
    xarray.Dataset
        By ``component``: the image of its ``score``, whose noise has variance 1; its
        ``eigenvalue``, which is the score's variance, so near 1 for mere noise; and its ``loading``
        on each ``band`` less that band's ``centre``.
    """
    bands = Image(image, background, chunk_rows)
    transform = Transform.of(bands).leading(components)
    numbers = np.arange(1, len(transform.loadings) + 1)
    scores = bands.apply(transform, [f"component_{k}" for k in numbers], path)
    variables = {
        "score": scores.rename(band="component"),
        "eigenvalue": ("component", transform.eigenvalues),
        "loading": (("component", "band"), transform.loadings),
        "centre": ("band", transform.mean),
    }
    return xr.Dataset(variables, {"component": numbers, "band": bands.bands})


def purity(
    image: Bands,
    components: int = 2,
    *,
    projections: int = 500,
    extremes: int = 10,
    seed: int = 0,
    background: Background = None,
    chunk_rows: int | None = None,
) -> xr.DataArray:
    """The pixel purity index: how often each pixel is at an end of a random projection.

    Parameters
    ----------
    image, background, chunk_rows
        As for `unmix`.
    components
        How many leading components of `noise_fractions` are projected: one fewer than the
        endmembers sought.
    projections, extremes
        The number of random lines, and of the pixels that are counted at each end of each.
    """
    bands = Image(image, background, chunk_rows)
    transform = Transform.of(bands).leading(components)
    ((pixels, counts),) = purest(bands, [transform], projections, extremes, seed)
    done = 0

    def tally(block: Array) -> Array:
        nonlocal done
        index = np.where(np.isnan(block[:1]), np.nan, 0.0)
        own = (pixels >= done) & (pixels < done + index.size)
        index.flat[pixels[own] - done] = counts[own]
        done += index.size
        return index

    return bands.apply(tally, ["purity"], None).isel(band=0).rename("purity")
