"""Running nutpie and keeping its draws within memory."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from spatialbayes.numerics import Array

# nutpie holds warm-up and draws, raw and transformed, in double precision and then copies them.
# Past this many values, large variables go straight into single-precision arrays instead.
LEAN_ABOVE = 20_000_000
_LARGE = 1000

_DOUBLES = ctypes.POINTER(ctypes.c_double)


def sample(compiled: Any, **settings: Any) -> xr.DataTree:
    """Groups ``posterior``, ``sample_stats`` and ``warmup_sample_stats``.

    After Ctrl-C, they hold the largest complete block of chains and draws, and the group
    ``unfinished_posterior`` holds the other draws.
    """
    chains, tune, draws = settings["chains"], settings["tune"], settings["draws"]
    lean = None
    if compiled.n_expanded * chains * (tune + draws) > LEAN_ABOVE:
        lean = _Lean(compiled, chains, tune, draws)
    trace = nutpie.sample(compiled if lean is None else lean.model(), **settings)
    if not trace["sample_stats"].sizes.get("draw"):
        raise KeyboardInterrupt("Sampling stopped during warm-up, so there are no draws to keep.")
    groups = {
        name: trace.children[name].to_dataset()
        for name in ("posterior", "sample_stats", "warmup_sample_stats")
    }
    if lean is not None:
        groups["posterior"] = lean.posterior(groups["posterior"])
    made = np.isfinite(groups["sample_stats"]["logp"]).sum("draw").values
    if made.min() < made.max():
        length = max(made, key=lambda length: length * np.sum(made >= length))
        whole, posterior = np.flatnonzero(made >= length), groups["posterior"]
        spare = np.arange(made.max()) >= np.where(made >= length, length, 0)[:, None]
        spare &= np.arange(made.max()) < made[:, None]
        groups = {name: group.isel(chain=whole) for name, group in groups.items()}
        for name in ("posterior", "sample_stats"):
            groups[name] = groups[name].isel(draw=slice(length))
        if spare.any():
            chain, draw = (xr.DataArray(index, dims="sample") for index in np.nonzero(spare))
            groups["unfinished_posterior"] = posterior.isel(chain=chain, draw=draw)
    return xr.DataTree.from_dict(groups)


class _Lean:
    """The compiled model behind nutpie's Python interface, which lets us do the storing."""

    def __init__(self, compiled: Any, chains: int, tune: int, draws: int) -> None:
        self.compiled, self.tune = compiled, tune
        self.places, self.stores = {}, {}
        for name, where, shape in zip(*compiled.shape_info, strict=True):
            if name not in compiled.reparameterized_names:
                self.places[name] = where
                dtype = np.float32 if np.prod(shape) > _LARGE else np.float64
                self.stores[name] = np.zeros((chains, draws, *shape), dtype)

    def model(self) -> Any:
        return from_pyfunc(
            self.compiled.n_dim,
            self._log_density,
            self._expand,
            [np.dtype(float)],
            [(1,)],
            ["stored"],
            make_initial_point_fn=self.compiled.initial_point_func,
        )

    def _log_density(self) -> Callable[[Array], tuple[float, Array]]:
        call, size = self.compiled.compiled_logp_func.ctypes, self.compiled.n_dim
        data = self.compiled.user_data.ctypes.data

        def log_density(point: Array) -> tuple[float, Array]:
            gradient, value = np.empty(size), ctypes.c_double()
            status = call(size, _pointer(point), _pointer(gradient), ctypes.byref(value), data)
            if status not in (0, 3, 4):  # the last two are values that are not finite
                raise RuntimeError(f"The model's log density failed with code {status}.")
            return -np.inf if status else value.value, gradient

        return log_density

    def _expand(self, seed: int, other_seed: int, chain: int) -> Callable[[Array], dict[str, Array]]:
        compiled, values, draw = self.compiled, np.empty(self.compiled.n_expanded), -self.tune

        def expand(point: Array) -> dict[str, Array]:
            nonlocal draw
            if draw >= 0:
                sizes, data = (len(point), len(values)), compiled.user_data.ctypes.data
                if compiled.compiled_expand_func.ctypes(*sizes, _pointer(point), _pointer(values), data):
                    raise RuntimeError("The model's variables could not be computed at a draw.")
                for name, store in self.stores.items():
                    store[chain, draw] = values[self.places[name]].reshape(store.shape[2:])
            draw += 1
            return {"stored": np.array([float(chain)])}

        return expand

    def posterior(self, stub: xr.Dataset) -> xr.Dataset:
        """The stored draws, for the chains and draws that nutpie completed."""
        chains, length = stub["stored"].values[:, 0, 0], stub.sizes["draw"]
        # Chains that never started may be missing from nutpie's result.
        started = np.where(np.isnan(chains), np.arange(len(chains)), chains).astype(int)
        in_order = np.array_equal(started, np.arange(len(started)))
        variables = {}
        for name, store in self.stores.items():
            dims = self.compiled.dims.get(name) or [f"{name}_dim_{k}" for k in range(store.ndim - 2)]
            kept = store[: len(started), :length] if in_order else store[started, :length]
            variables[name] = (("chain", "draw", *dims), kept)
        result = xr.Dataset(variables, {dim: stub[dim] for dim in ("chain", "draw")}, stub.attrs)
        labels = self.compiled.coords
        return result.assign_coords({dim: np.asarray(labels[dim]) for dim in result.dims if dim in labels})


def _pointer(array: Array) -> Any:
    return array.ctypes.data_as(_DOUBLES)
