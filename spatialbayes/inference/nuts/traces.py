"""Running nutpie, and keeping its draws within memory."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie import _lib
from nutpie.compiled_pyfunc import from_pyfunc
from nutpie.sample import CompiledModel
from pymc.backends.arviz import find_observations

from spatialbayes.backend.native.density import NativeDensity
from spatialbayes.inference.nuts import raw_trace
from spatialbayes.inference.nuts.compilation import Compiled
from spatialbayes.inference.posterior import constants, labelled
from spatialbayes.numerics import Array
from spatialbayes.numerics.threads import available_cores, for_each

SINGLE_PRECISION_ABOVE = 10_000  # values in one draw of a variable
MOST_POSITIONS = 25_000_000  # coordinates of all iterations, for nutpie to hold them
_AT_ONCE = 200_000  # values, whose scratch memory is then reused


def sample(
    model: pm.Model, compiled: Compiled, thin: int = 1, **settings: Any
) -> tuple[xr.DataTree, Array]:
    """The draws, and by chain the position of the last one.

    The groups are ``posterior``, ``sample_stats``, ``warmup_sample_stats`` and the two of data.
    After Ctrl-C, they hold the largest complete block of chains and draws, and the group
    ``unfinished_posterior`` holds the other draws.
    """
    store, sampler = _run(compiled, thin, **settings)
    try:
        raw = sampler.wait()
    except KeyboardInterrupt:
        raw = sampler.abort()
    finally:
        _stop(sampler)
    return _collect(model, store, raw)


def extend(
    model: pm.Model,
    compiled: Compiled,
    first: xr.DataTree,
    ends: Array,
    factor: int,
    *,
    seed: int,
    cores: int,
    thin: int,
    **settings: Any,
) -> xr.DataTree:
    """Run the chains on from ``ends`` to ``factor`` times their length, and thin them by as much.

    ``thin`` is that of the whole. nutpie can neither resume nor tell chains apart at their start,
    so each gets a sampler of its own, whose warm-up is discarded. Ctrl-C discards all that is new.
    """
    draws, chains = settings["draws"], len(ends)
    own = settings | {"draws": draws - draws // factor, "chains": 1, "cores": 1}
    own |= {"progress_bar": False}
    seeds = np.random.SeedSequence(seed).generate_state(chains, np.uint64).tolist()
    running, added = list[tuple[_Store, Any]](), list[xr.DataTree]()
    try:
        while len(added) < chains:
            for chain in range(len(added) + len(running), min(len(added) + cores, chains)):
                resumed = replace(compiled, centre=ends[chain], spread=np.zeros(ends.shape[1]))
                running.append(_run(resumed, thin, seed=seeds[chain], **own))
            store, sampler = running[0]
            added.append(_collect(model, store, sampler.wait())[0])
            del running[0]
    finally:
        for _, sampler in running:
            _stop(sampler)
    groups = {name: group.to_dataset() for name, group in first.children.items()}
    for name in ("posterior", "sample_stats"):
        old = groups[name].isel(draw=slice(draws % factor, None))
        kept = slice(factor - 1, None, factor)
        old = _thinned(old, factor) if name == "sample_stats" else old.isel(draw=kept)
        new = xr.concat([tree.children[name].to_dataset() for tree in added], "chain")
        both = xr.concat([old, new.assign_coords(chain=old["chain"])], "draw")
        groups[name] = both.assign_coords(draw=np.arange(draws))
    return xr.DataTree.from_dict(groups)


def _run(compiled: Compiled, thin: int, **settings: Any) -> tuple["_Store", Any]:
    """With nutpie's sampler, which is running."""
    chains, tune, draws = (settings[name] for name in ("chains", "tune", "draws"))
    store = _Store(compiled, chains, tune, draws, thin, settings.get("cores"))
    settings |= {"draws": draws * thin, "blocking": False, "return_raw_trace": True}
    if store.native and 1 < available_cores() <= (store.cores or 0):
        # Taking turns on the whole machine, chains of unequal speed leave no core idle at the end.
        settings["cores"] = min(chains, 2 * available_cores())
    model = _NativeModel(None, compiled) if store.native else store.sampler()
    sampler = nutpie.sample(model, **settings)
    store.settings = sampler._settings
    return store, sampler


def _stop(sampler: Any) -> None:
    with suppress(ValueError):  # it has finished
        sampler.cancel()


def _collect(model: pm.Model, store: "_Store", raw: Any) -> tuple[xr.DataTree, Array]:
    thin = store.thin
    if not (found := [chain for chain in raw_trace.read(raw) if len(chain.values) >= thin]):
        raise KeyboardInterrupt("Sampling stopped during warm-up, so there are no draws to keep.")
    kept = [chain.values[thin - 1 :: thin] for chain in found]
    slots = store.fill(kept) if store.native else np.array([own[0, 0] for own in kept], int)
    made = np.array([len(own) for own in kept])
    length = max(made, key=lambda length: length * np.sum(made >= length))
    whole = np.flatnonzero(made >= length)
    order = np.r_[whole, np.flatnonzero(made < length)]
    store.arrange(slots[order])
    numbering = {"chain": np.arange(len(whole)), "draw": np.arange(length)}
    complete = {name: v[: len(whole), :length] for name, v in store.values.items()}
    tune = found[0].tune
    warmup, stats = (
        raw_trace.statistics([found[k] for k in whole], slice(*ends), store.settings)
        for ends in ((0, tune), (tune, tune + length * thin))
    )
    groups = {
        "posterior": labelled(model, complete, numbering),
        "sample_stats": _thinned(stats, thin).assign_coords(numbering),
        "warmup_sample_stats": warmup.drop_attrs(),
        "constant_data": constants(model),
        "observed_data": labelled(model, find_observations(model), {}),
    }
    spare = np.arange(made.max()) < made[order, None]
    spare[: len(whole), :length] = False
    if spare.any():
        chain, draw = np.nonzero(spare)
        values = {name: v[chain, draw] for name, v in store.values.items()}
        groups["unfinished_posterior"] = labelled(model, values, {"sample": np.arange(len(draw))})
    return xr.DataTree.from_dict(groups), store.ends


def _thinned(stats: xr.Dataset, thin: int) -> xr.Dataset:
    """Each kept draw also answers for the steps and troubles of those skipped before it."""
    if thin == 1:
        return stats
    kept = stats.isel(draw=slice(thin - 1, None, thin))
    for name in ("diverging", "maxdepth_reached", "n_steps"):
        total = stats[name].values.reshape(*kept[name].shape, thin).sum(axis=-1)
        kept[name] = kept[name].copy(data=total.astype(kept[name].dtype))
    return kept


@dataclass(frozen=True)
class _NativeModel(CompiledModel):
    """nutpie calls the machine code without Python, so chains never wait for its lock."""

    compiled: Compiled

    @property
    def n_dim(self) -> int:
        return len(self.compiled.centre)

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    def _make_sampler(self, settings: Any, init_mean: Array, cores: int, *rest: Any) -> Any:
        code, size = cast(NativeDensity, self.compiled.density), self.n_dim
        sizes, dims = {"coordinate": size}, {"position": ["coordinate"]}
        model = _lib.PyMcModel(
            _lib.LogpFunc(code.gradient_address, 0, self),
            _lib.ExpandFunc(size, size, code.copy_address, 0, self),
            _lib.PyVariable.new_variables(["position"], ["float64"], [(size,)], sizes, dims),
            size,
            sizes,
            {},
            self.compiled.start,
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


class _Store:
    """The kept draws. nutpie would hold warm-up too, in double precision, and then copy it all."""

    settings: Any  # as nutpie completed them, once it is running

    def __init__(
        self, compiled: Compiled, chains: int, tune: int, draws: int, thin: int, cores: int | None
    ) -> None:
        self.compiled, self.tune, self.cores, self.values = compiled, tune, cores, {}
        self.chains, self.thin, self._free = chains, thin, list(range(chains))
        small = len(compiled.centre) * chains * (tune + draws * thin) <= MOST_POSITIONS
        # Then nutpie holds the positions until the end.
        self.native = small and isinstance(compiled.density, NativeDensity)
        self.ends = np.zeros((chains, len(compiled.centre)))
        examples = compiled.density.variables(compiled.centre[None])
        for name, (value,) in zip(compiled.names, examples, strict=True):
            large = np.size(value) > SINGLE_PRECISION_ABOVE
            dtype = np.float32 if large else np.asarray(value).dtype
            self.values[name] = np.zeros((chains, draws, *np.shape(value)), dtype)

    def _put(self, slot: int, first: int, positions: Array) -> None:
        values = self.compiled.density.variables(positions)
        for store, value in zip(self.values.values(), values, strict=True):
            store[slot, first : first + len(value)] = value
        self.ends[slot] = positions[-1]

    def fill(self, positions: list[Array]) -> Array:
        """From nutpie's own trace, by chain. Gives each one's slot."""
        width = sum(store[0, 0].size for store in self.values.values())
        step = max(_AT_ONCE // width, 1)

        def convert(slot: int) -> None:
            for first in range(0, len(positions[slot]), step):
                self._put(slot, first, positions[slot][first : first + step])

        for_each(convert, range(len(positions)), self.cores)
        return np.arange(len(positions))

    def sampler(self) -> Any:
        """A model for nutpie that puts each draw here as it is made."""
        compiled, kinds = self.compiled, ([np.dtype(float)], [(1,)], ["slot"])
        functions = lambda: compiled.density.gradient, self.recorder
        return from_pyfunc(
            len(compiled.centre), *functions, *kinds, make_initial_point_fn=compiled.start
        )

    def recorder(self, *seeds_and_chain: int) -> Callable[[Array], dict[str, Array]]:
        """nutpie calls every chain 0 here, so each takes the next slot and reports which."""
        draw, slot = -self.tune, -1

        def record(position: Array) -> dict[str, Array]:
            nonlocal draw, slot
            if draw == 0:
                slot = self._free.pop(0)
            if draw >= 0 and (draw + 1) % self.thin == 0:
                self._put(slot, draw // self.thin, position[None])
            draw += 1
            return {"slot": np.array([float(slot)])}

        return record

    def arrange(self, slots: Array) -> None:
        """Bring these slots to the front, by swaps that need no second copy of the draws."""
        held = list(range(self.chains))
        for target, slot in enumerate(slots):
            source = held.index(slot)
            if source != target:
                held[target], held[source] = slot, held[target]
                for store in (*self.values.values(), self.ends):
                    store[[target, source]] = store[[source, target]]
