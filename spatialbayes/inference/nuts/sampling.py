"""NUTS sampling of a model from the zoo."""

import time
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from spatialbayes.errors import DataError, whole_number
from spatialbayes.inference.nuts import traces
from spatialbayes.inference.nuts.compilation import Compiled
from spatialbayes.inference.parallel import locks
from spatialbayes.inference.posterior import Posterior
from spatialbayes.models.base import specification_of
from spatialbayes.numerics.threads import available_cores

TUNE = 400
LARGE_FIELD = 30_000
SECOND_RUN_BUDGET = 1_500_000_000  # gradients times (model size + overhead): a few minutes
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
    # In a large field dimension, not curvature, limits the step. Longer ones halve most paths.
    return settings | ({"tune": 250, "target_accept": 0.7} if size > LARGE_FIELD else {})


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

    def run(settings: dict[str, Any], attempt: int) -> Posterior:
        stream = int(np.random.SeedSequence([seed, attempt]).generate_state(1, np.uint64)[0])
        with threadpool_limits(1), locks.released():
            idata = traces.sample(
                model, compiled, seed=stream, cores=threads, progress_bar=progress, **settings
            )
        sizes = idata["posterior"].sizes
        record = settings | {
            "seed": seed,
            "attempt": attempt,
            "interrupted": sizes["chain"] * sizes["draw"] < chains * settings["draws"],
            "wall_seconds": time.perf_counter() - began[0],
            "cpu_seconds": time.process_time() - began[1],
        }
        return Posterior(idata, specification_of(model), record, model)

    result = run(settings, 1)
    at_defaults = retry and settings["draws"] >= 1000 and chains >= 4
    with suppress(KeyboardInterrupt):  # the first run's draws are still worth having
        if at_defaults and (effort := _retry_settings(result, len(compiled.centre))):
            if progress:
                print("The draws failed a check, so sampling starts again with more effort.")
            second = run(settings | effort, 2)
            result = result if second._record["interrupted"] else second
    return result


def _retry_settings(first: Posterior, dimension: int) -> dict[str, Any]:
    """Settings for a second run if the first failed and was cheap, judged without the clock."""
    if first._record["interrupted"] or first.check().ok:
        return {}
    stats, table = first.idata["sample_stats"], first.summary()
    observations = sum(values.size for values in first.idata["observed_data"].data_vars.values())
    cost = int(stats["n_steps"].sum()) * (dimension + observations + 2000)
    wanted = np.ceil(1200 / max(1.0, table[["ess_bulk", "ess_tail"]].min(axis=None)))
    thin = int(min(max(wanted, 2), 10, SECOND_RUN_BUDGET // cost))
    if thin < 2:
        return {}
    # A longer run reaches further into the tails, where it needs shorter steps.
    accept = 0.99 if stats["diverging"].any() else 0.97
    thin, tune = thin * first._record["thin"], 2 * first._record["tune"]
    return {"thin": thin, "tune": tune, "target_accept": accept, "maxdepth": 8}
