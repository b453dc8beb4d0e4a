"""A forest mask from unsupervised clusters of an image's spectra."""

import warnings
from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.cluster import vq

from spatialbayes.errors import DataError, choose, warn, whole_number
from spatialbayes.landcover.imagery.images import Background, Bands, Image
from spatialbayes.numerics import Array

_SAMPLE, _STARTS, _ROUNDS = 20_000, 3, 25


def forest_mask(
    image: Bands,
    *,
    red: int | str,
    infrared: int | str,
    clusters: int = 12,
    ndvi: float = 0.6,
    forest: Sequence[int] | None = None,
    median: int = 3,
    seed: int = 0,
    background: Background = None,
    chunk_rows: int | None = None,
) -> xr.Dataset:
    """Cluster the pixels by k-means, call the green clusters forest, and take a moving median.

    Parameters
    ----------
    image, background, chunk_rows
        As for `unmix`. The image holds `reflectance`.
    red, infrared
        The red and near-infrared bands, by name or by number from 1.
    clusters
        How many to form. They are numbered from 1 in order of NDVI.
    ndvi
        A cluster is forest if its mean spectrum has at least this NDVI. So are lush crops.
    forest
        The numbers of the forest clusters, in place of that rule. The same image, ``clusters``
        and ``seed`` give the same clusters.
    median
        The side in pixels of the median filter, which removes specks and small gaps. 1 for none.

    Returns
    -------
    xarray.Dataset
        The layers ``forest`` (1 or 0) and ``label`` (the cluster), with NaN for background. By
        ``cluster``: its ``spectrum``, ``ndvi``, number of ``pixels`` and whether it ``is_forest``.

    Examples
    --------
    >>> cover = sb.landcover.forest_mask(scene, red=3, infrared=4)
    >>> sb.landcover.detect(fractions["soil"], cover["forest"])
    """
    bands = Image(image, background, chunk_rows)
    pair = [bands.band("red", red), bands.band("infrared", infrared)]
    if pair[0] == pair[1]:
        raise DataError(f"red and infrared are both {red!r}. Name two different bands.")
    if whole_number("median", median) % 2 == 0:
        raise DataError(f"median must be odd to be centred on a pixel. Use {median + 1}.")
    if not isinstance(ndvi, Real) or not -1 <= float(ndvi) <= 1:
        raise DataError(f"ndvi must be between -1 and 1, such as 0.6, not {ndvi!r}.")
    centres = _k_means(bands, whole_number("clusters", clusters, 2), whole_number("seed", seed, 0))
    reds, infrareds = np.maximum(centres[:, pair].T, 0)  # dark water can be a little negative
    greenness = (infrareds - reds) / np.maximum(infrareds + reds, 1e-12)
    order, numbers = np.argsort(greenness, kind="stable"), np.arange(1, len(centres) + 1)
    centres, greenness = centres[order], greenness[order]
    if forest is None:
        chosen = _green(centres, greenness, infrareds[order], ndvi)
    else:
        listed = np.atleast_1d(forest).tolist()
        chosen = np.isin(numbers, [choose("cluster", k, numbers.tolist()) for k in listed])
    pixels = np.zeros(len(centres), int)

    def nearest(block: Array) -> Array:
        valid, labels = ~np.isnan(block[0]), np.full(block.shape[1:], np.nan)
        if valid.any():
            found = vq.vq(block[:, valid].T, centres, check_finite=False)[0]
            labels[valid] = found + 1
            pixels[:] += np.bincount(found, minlength=len(centres))
        return labels[None]

    label = bands.apply(nearest, ["label"], None).isel(band=0)
    dims, label = label.dims, label.transpose(bands.axes["y"], bands.axes["x"])
    # The filter needs neighbours side by side, whatever the order of the image's rows.
    places = np.ix_(bands.grid.y.position, bands.grid.x.position)
    labels = np.empty(label.shape, np.float32)
    labels[places] = label.values
    known = ~np.isnan(labels)
    mask = median_filter(np.isin(labels, numbers[chosen]), known, median)
    layer = label.copy(data=np.where(known, mask, np.float32(np.nan))[places])
    by_cluster = {"ndvi": greenness, "pixels": pixels, "is_forest": chosen}
    return (
        xr.Dataset({"forest": layer, "label": label})
        .transpose(*dims)
        .assign(spectrum=(("cluster", "band"), centres))
        .assign({name: ("cluster", values) for name, values in by_cluster.items()})
        .assign_coords(cluster=numbers, band=bands.bands)
    )


def _k_means(image: Image, count: int, seed: int) -> Array:
    """The centres of the best of a few runs on a sample of pixels."""
    rng, size = np.random.default_rng(seed), int(np.prod(image.grid.shape))
    sample = image.at(np.arange(size) if size <= _SAMPLE else rng.integers(size, size=_SAMPLE))
    sample = sample[~np.isnan(sample[:, 0])]
    if (distinct := len(np.unique(sample, axis=0))) < count:
        raise DataError(
            f"A sample of the image has {distinct} different spectra outside the background, too "
            f"few for {count} clusters. Ask for fewer, or crop the image to its valid part."
        )
    runs = []
    for _ in range(_STARTS):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres = vq.kmeans2(sample, count, _ROUNDS, minit="++", rng=rng)[0]
        labels, gaps = vq.vq(sample, centres)
        runs.append((np.sum(gaps**2), centres[np.unique(labels)]))
    return np.asarray(min(runs, key=lambda run: run[0])[1])


def _green(centres: Array, greenness: Array, infrareds: Array, least: float) -> Array:
    if centres.max() > 2:
        warn(
            f"The image reaches {centres.max():.4g}, so it is not reflectance and its NDVI may "
            "mislead. Convert it with sb.landcover.reflectance, or choose clusters with forest=."
        )
    # Water is so dark in both bands that their ratio can be anything.
    chosen = (greenness >= least) & (infrareds > 0.1 * infrareds.max())
    if not chosen.any():
        raise DataError(
            f"No cluster is bright in the infrared and has an NDVI of {least:g}: theirs are "
            f"{greenness.round(2).tolist()}. Check red and infrared, lower ndvi, or choose "
            "clusters with forest=."
        )
    return np.asarray(chosen)


def median_filter(mask: Array, known: Array, side: int) -> Array:
    """The majority of the known pixels in a square. A tie leaves a pixel as it was."""
    votes = (2 * mask.astype(np.int8) - 1) * known
    for axis in (0, 1):
        votes = ndimage.correlate1d(votes, np.ones(side), axis, np.int32, "constant")
    return np.asarray(np.where(votes == 0, mask, votes > 0) & known)
