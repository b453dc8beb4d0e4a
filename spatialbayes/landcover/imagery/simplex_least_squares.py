"""Least squares on a simplex: fractions that are not negative and sum to one."""

import numpy as np

from spatialbayes.numerics import Array, kernel

FLATTEST = 1e-4


def flatness(spectra: Array) -> float:
    """The simplex's thinnest extent over its longest: 0 if one corner is a mixture of others."""
    extents = np.linalg.svd(spectra[1:] - spectra[0], compute_uv=False)
    return float(extents[-1] / extents[0]) if extents[0] > 0 else 0.0


class Simplex:
    """Exact unmixing into the rows of ``spectra``, which must be affinely independent."""

    def __init__(self, spectra: Array) -> None:
        self._spectra = np.array(spectra, float, order="C")
        self._inverse = np.ascontiguousarray(np.linalg.pinv(spectra[1:] - spectra[0]).T)
        self._faces = _faces((spectra - spectra[0]) / np.linalg.norm(spectra - spectra[0]))

    def __call__(self, block: Array) -> Array:
        """The fractions, then the RMSE, of a ``(band, ...)`` block. NaN pixels stay NaN."""
        flat = block.reshape(len(block), -1)
        result = _unmix(flat, self._spectra, self._inverse, self._faces)
        return np.asarray(result.reshape(-1, *block.shape[1:]))


def improved(spectra: Array, others: Array, pixels: Array) -> Array:
    """Swap in one of the others for as long as that halves the squared error of the pixels.

    Volume favours what is odd, such as surf, over what is common, such as calm water. The bar is
    high so that a rare material is not given up merely to fit noise.
    """

    def error(corners: Array) -> float:
        if not pixels.size or flatness(corners) < FLATTEST:
            return np.inf
        return float(np.mean(Simplex(corners)(pixels)[-1].astype(float) ** 2))

    places = np.arange(len(spectra))[:, None]
    while True:
        trials = [np.where(places == k, other, spectra) for k in places for other in others]
        best = min(trials, key=error)
        if not error(best) < error(spectra) / 2:
            return spectra
        spectra = best


def _faces(spectra: Array) -> Array:
    """For each face, by bit mask, a matrix that acts on a pixel's unconstrained fractions.

    It gives the best fractions of the face's members and the Lagrange multipliers of the others.
    The face holds the solution if none of these is negative.
    """
    count = len(spectra)
    faces = np.zeros((1 << count, count, count))
    for mask in range(1, 1 << count):
        first, *rest = (k for k in range(count) if mask >> k & 1)
        offsets = spectra - spectra[first]
        weights = offsets @ np.linalg.pinv(offsets[rest])
        faces[mask] = offsets @ (weights @ offsets[rest] - offsets).T
        faces[mask, rest] = weights.T
        faces[mask, first] = 1 - weights.sum(axis=1)
    return faces


@kernel
def _unmix(pixels: Array, spectra: Array, inverse: Array, faces: Array) -> Array:
    """Murty's rule: swap the first offender in or out of the face. No face comes up twice."""
    count, bands = spectra.shape
    result = np.full((count + 1, pixels.shape[1]), np.nan, np.float32)
    free, fractions = np.empty(count), np.empty(count)
    for pixel in range(pixels.shape[1]):
        if np.isnan(pixels[0, pixel]):
            continue
        free[0] = 1.0
        for k in range(1, count):
            value = 0.0
            for band in range(bands):
                value += inverse[k - 1, band] * (pixels[band, pixel] - spectra[0, band])
            free[k] = value
            free[0] -= value
        face = len(faces) - 1
        for _ in range(len(faces)):
            offender = -1
            for k in range(count):
                value = 0.0
                for j in range(count):
                    value += faces[face, k, j] * free[j]
                # A fraction gets more room for rounding, or it could swap in and out for ever.
                if offender < 0 and value < (-1e-9 if face >> k & 1 else -1e-15):
                    offender = k
                fractions[k] = max(value, 0.0) if face >> k & 1 else 0.0
            if offender < 0:
                break
            face ^= 1 << offender
        squares = 0.0
        for band in range(bands):
            error = pixels[band, pixel]
            for k in range(count):
                error -= fractions[k] * spectra[k, band]
            squares += error * error
        for k in range(count):
            result[k, pixel] = fractions[k]
        result[count, pixel] = np.sqrt(squares / bands)
    return result
