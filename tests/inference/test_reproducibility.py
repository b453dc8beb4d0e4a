"""One seed gives the same draws whether code was just compiled or came from a cache."""

import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.dispatcher import Dispatcher

import spatialbayes as sb
from spatialbayes.inference.nuts.compilation import PytensorDensity
from spatialbayes.numerics import dots, kernel, sparse_dot

ROOT = Path(__file__).parents[2]
FIT = """
import sys
import numpy as np
import spatialbayes as sb
import support

rng = np.random.default_rng(0)
table = support.frame(x=rng.normal(size=7), births=rng.uniform(5, 50, 7), cases=rng.poisson(20, 7))
data = sb.data.areas(table, id="code")
model = sb.models.glmm(data, "cases ~ x", exposure="births", field="bym2")
fit = sb.fit(model, draws=50, tune=100, chains=2, cores=1, seed=1, progress=False)
np.savez(sys.argv[1], **{name: v.values for name, v in fit.idata["posterior"].items()})
"""


def test_one_seed_gives_the_same_draws_from_empty_and_from_full_caches(tmp_path):
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'pytensor'}",
        "NUMBA_CACHE_DIR": str(tmp_path / "numba"),
        "NUMBA_DUMP_FUNC_OPT": "1",
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    }

    def draws(name):
        command = [sys.executable, "-c", FIT, name]
        code = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)
        with np.load(tmp_path / name) as saved:
            return dict(saved), code

    cold, code = draws("cold.npz")
    # Fast-math changes the draws of some models only, so look for it in the code as well.
    flags = set(re.findall(r"= f(?:add|sub|mul|div) ([a-z]+)", code))
    assert "double" in flags
    assert not flags & {"fast", "reassoc", "contract", "arcp", "afn", "nsz", "nnan", "ninf"}
    assert any((tmp_path / "numba").rglob("*.nbc"))
    assert all(values.std(axis=1).any() for values in cold.values())
    np.testing.assert_equal(draws("warm.npz")[0], cold)


def test_every_kernel_states_that_fast_math_is_off():
    modules = pkgutil.walk_packages(sb.__path__, "spatialbayes.")
    settings = {
        f"{value.__module__}.{value.__name__}": value.targetoptions.get("fastmath")
        for module in modules
        if not module.name.endswith("__main__")
        for value in vars(importlib.import_module(module.name)).values()
        if isinstance(value, Dispatcher)
    }
    assert len(settings) > 50
    assert [name for name, setting in settings.items() if setting is not False] == []


def test_compiling_leaves_the_users_fast_math_setting_alone():
    x = pt.dvector()
    with pytensor.config.change_flags(numba__fastmath=True):
        compiled = PytensorDensity({x: np.ones(2)}, [x.sum(), 2 * x])
        assert pytensor.config.numba__fastmath
    assert compiled._function.targetoptions["fastmath"] is False


@kernel(cache=False)
def _products(vector, first, second):
    return dots(vector, (first,)) + dots(vector, (first, second))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_in_lanes_are_right_for_any_length_and_ignore_the_layout(dtype, rng):
    for size in range(40):
        vector, rows = rng.normal(size=size), rng.normal(size=(size + 2, 2)).astype(dtype).T
        found = _products(vector, *rows)
        assert found == _products(vector, *rows.copy())
        np.testing.assert_allclose(found, rows[[0, 0, 1], :size] @ vector, atol=1e-13)


def test_a_sparse_product_covers_its_range(rng):
    data, x, indices = rng.normal(size=9), rng.normal(size=5), rng.integers(0, 5, 9)
    for last in range(2, 10):
        expected = data[2:last] @ x[indices[2:last]]
        assert sparse_dot(data, x, indices, 2, last) == pytest.approx(expected, abs=1e-13)
