"""The product of rank-one maps, against dense algebra."""

import numpy as np
import support
from hypothesis import given, strategies as st

from spatialbayes.numerics import serial_root


def batches(rows):
    return (np.array(rows[k : k + 5].T, np.float32, order="C") for k in range(0, len(rows), 5))


def dense(values, pattern, size):
    return np.transpose([serial_root.apply(z, 1.0 * values, *pattern)[0] for z in np.eye(size)])


@given(st.integers(0, 1000), st.integers(1, 14), st.integers(1, 9))
def test_with_every_entry_it_is_an_inverse_root(seed, count, size):
    first, second = np.random.default_rng(seed).normal(0, 2, (2, count, size))
    values, pattern = serial_root.build(batches(first), first.shape, 0.0, first.size)
    for rows, own in ((first, values), (second, serial_root.refill(batches(second), pattern))):
        root = dense(own.astype(float), pattern, size)
        whitened = root.T @ (np.eye(size) + rows.T @ rows) @ root
        np.testing.assert_allclose(whitened, np.eye(size), atol=1e-4)


def test_cut_short_it_keeps_its_determinant_inverse_and_gradient(rng):
    rows = np.exp(-abs(rng.uniform(0, 20, (24, 1)) - np.arange(20))) * rng.gamma(1, 2, (24, 1))
    assert serial_root.build(batches(rows), rows.shape, 0.003, 20) is None
    values, pattern = serial_root.build(batches(rows), rows.shape, 0.003, rows.size)
    assert len(values) < rows.size / 3 and (np.diff(pattern.indptr) == 0).any()
    values, (z, by) = values.astype(float), rng.normal(size=(2, 20))
    root, (w, volume, *kept) = dense(values, pattern, 20), serial_root.apply(z, values, *pattern)
    assert np.linalg.cond(root.T @ (np.eye(20) + rows.T @ rows) @ root) < 2
    np.testing.assert_allclose(volume, np.linalg.slogdet(root)[1])
    np.testing.assert_allclose(serial_root.solve(w, values, *pattern), z)

    def total(at):
        found = serial_root.apply(at[:20], at[20:], *pattern)
        return by @ found[0] + 0.7 * found[1]

    slopes = serial_root.apply_transposed(by, np.array([0.7]), w, *kept, values, *pattern)
    numerical = support.numerical_jacobian(total, np.r_[z, values])
    np.testing.assert_allclose(np.concatenate(slopes), numerical.ravel(), atol=1e-6)
