"""A cache in any state gives the right result."""

import numba
import pytest

from spatialbayes.numerics import kernel
from spatialbayes.numerics.kernel_cache import KernelCache


def doubled(x):
    return 2 * x


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    first = kernel(doubled)
    assert (first(2), first(0.25)) == (4, 0.5)
    return tmp_path


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:99], flipped])
def test_damaged_files_are_replaced(folder, ending, damage):
    for path in folder.rglob(f"*.{ending}"):
        path.write_bytes(damage(path.read_bytes()))
    assert kernel(doubled)(0.25) == 0.5
    again = kernel(doubled)
    assert again(0.25) == 0.5 and again.stats.cache_hits


def test_a_file_of_another_signature_is_not_used(folder):
    whole, real = sorted(folder.rglob("*.nbc"))
    real.write_bytes(whole.read_bytes())
    assert kernel(doubled)(0.25) == 0.5


def test_a_cache_that_cannot_be_written_is_passed_over(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(KernelCache, "_save_overload", refuse)
    assert kernel(doubled)(1j) == 2j
