"""NUTS sampling of a model from the zoo."""

import time
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.errors import DataError, whole_number
from spatialbayes.inference.nuts import traces
from spatialbayes.inference.nuts.compilation import Compiled
from spatialbayes.inference.parallel import locks
from spatialbayes.inference.posterior import Posterior
from spatialbayes.models.base import MANY_EFFECTS, specification_of
from spatialbayes.numerics import Array
from spatialbayes.numerics.threads import available_cores
from spatialbayes.parameters import horseshoe

TUNE = 400
LARGE_FIELD = 30_000
SECOND_RUN_BUDGET = 5_000_000_000  # gradients times (model size + overhead): a few minutes
MOST_VALUES = 2_000_000_000  # 8 GB in single precision


def chosen(
    model: pm.Model, draws: int, tune: int | None, chains: int, target_accept: float | None
) -> dict[str, Any]:
    """The model's settings with the user's, validated."""
    settings = settings_for(model, whole_number("draws", draws), whole_number("chains", chains))
    if tune is not None:
        settings["tune"] = whole_number("tune", tune)
    if target_accept is not None:
        if not (isinstance(target_accept, float) and 0 < target_accept < 1):
            raise DataError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        settings["target_accept"] = target_accept
    return settings


def seed_from(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return whole_number("seed", seed, 0)


def settings_for(model: pm.Model, draws: int, chains: int) -> dict[str, Any]:
    specification = specification_of(model)
    size = sum(effect.field.size for effect in specification.effects)
    if size * draws * chains > MOST_VALUES:
        raise DataError(
            f"{chains} x {draws} draws of {size} field values exceed the limit of {MOST_VALUES:,} "
            "stored values. Ask for fewer draws, or use larger pixels (sb.data.coarsen)."
        )
    settings = {"tune": TUNE, "thin": 1, **specification.sampler, "draws": draws, "chains": chains}
    if specification.horseshoes:
        settings["target_accept"] = max(settings.get("target_accept", 0.8), horseshoe.TARGET_ACCEPT)
    # The sampler's coordinates are nearly normal, so that part of each step is taken exactly. With
    # few effects the paths then get too short for the scales, whose tails are long.
    settings.setdefault("exact_normal_trajectory", size >= MANY_EFFECTS)
    # In a large field dimension, not curvature, limits the step. Longer ones halve most paths.
    large = {"tune": min(settings["tune"], 250), "target_accept": 0.7}
    return settings | (large if size > LARGE_FIELD else {})


def sample(
    model: pm.Model,
    compiled: Compiled,
    settings: dict[str, Any],
    seed: int,
    cores: int | None = None,
    progress: bool = False,
    retry: bool = True,
) -> Posterior:
    chains, began = settings["chains"], (time.perf_counter(), time.process_time())
    threads = min(chains, cores or available_cores())

    def stream(attempt: int) -> dict[str, Any]:
        state = np.random.SeedSequence([seed, attempt]).generate_state(1, np.uint64)
        return {"seed": int(state[0]), "cores": threads}

    def recorded(idata: xr.DataTree, settings: dict[str, Any], attempt: int) -> Posterior:
        sizes = idata["posterior"].sizes
        record = settings | {
            "seed": seed,
            "attempt": attempt,
            "interrupted": sizes["chain"] * sizes["draw"] < chains * settings["draws"],
            "wall_seconds": time.perf_counter() - began[0],
            "cpu_seconds": time.process_time() - began[1],
        }
        return Posterior(idata, specification_of(model), record, model)

    def run(settings: dict[str, Any], attempt: int) -> tuple[Posterior, Array]:
        with threadpool_limits(1), locks.released():
            idata, ends = traces.sample(
                model, compiled, progress_bar=progress, **settings, **stream(attempt)
            )
        return recorded(idata, settings, attempt), ends

    def second_effort(first: Posterior, ends: Array, factor: int) -> Posterior:
        longer, attempt = settings | {"thin": factor * settings["thin"], "maxdepth": 8}, 2
        if not _diverged(first.idata):
            if progress:
                print(f"The draws failed a check, so the chains go on to {factor} times as long.")
            # A longer run reaches further into the tails, where it needs shorter steps.
            longer["target_accept"] = max(settings.get("target_accept", 0.8), 0.95)
            own = longer | stream(attempt) | {"tune": settings["tune"] // 2}
            with threadpool_limits(1), locks.released():
                idata = traces.extend(model, compiled, first.idata, ends, factor, **own)
            if not _diverged(idata):
                return recorded(idata, longer | {"extended": True}, attempt)
            attempt += 1
        if progress:
            print("Some draws diverged, so sampling starts again with shorter steps.")
        again, _ = run(longer | {"tune": 2 * settings["tune"], "target_accept": 0.99}, attempt)
        return first if again._record["interrupted"] else again

    result, ends = run(settings, 1)
    at_defaults = retry and settings["draws"] >= 1000 and chains >= 4
    with suppress(KeyboardInterrupt):  # the first run's draws are still worth having
        if at_defaults and (factor := _lengthening(result, len(compiled.centre))) > 1:
            result = second_effort(result, ends, factor)
    return result


def _diverged(idata: xr.DataTree) -> bool:
    return bool(idata["sample_stats"]["diverging"].any())


def _lengthening(first: Posterior, dimension: int) -> int:
    """How many times as long to sample if a run failed and was cheap, judged without the clock."""
    if first._record["interrupted"] or first.check().ok:
        return 1
    stats, table = first.idata["sample_stats"], first.summary()
    observations = sum(values.size for values in first.idata["observed_data"].data_vars.values())
    cost = int(stats["n_steps"].sum()) * (dimension + observations + 2000)
    wanted = np.ceil(1200 / max(1.0, table[["ess_bulk", "ess_tail"]].min(axis=None)))
    return int(min(max(wanted, 2), 10, SECOND_RUN_BUDGET // cost))
