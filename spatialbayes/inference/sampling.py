"""NUTS sampling of a model from the zoo."""

import os
import time
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from spatialbayes.errors import DataError, FitWarning, warn, whole_number
from spatialbayes.inference import traces
from spatialbayes.inference.compilation import compile_model
from spatialbayes.inference.fits import Fit
from spatialbayes.parts.specification import specification_of

TUNE = 400
LARGE_FIELD = 30_000
MOST_VALUES = 2_000_000_000  # 8 GB in single precision


def fit(
    model: pm.Model,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    *,
    target_accept: float | None = None,
) -> Fit:
    """Sample a model's posterior with nutpie's NUTS, and warn if the result fails a check.

    Ctrl-C stops early and returns the draws made so far, marked as interrupted.

    Parameters
    ----------
    draws, tune
        Kept and warm-up draws per chain. The default warm-up depends on the model.
    cores
        Chains run at once. It does not change the result. Default: all that are available.
    seed
        The same seed gives the same draws. Without one, a seed is drawn and recorded.
    target_accept
        Raise it towards 1 for shorter steps if there are divergences.
    """
    specification = specification_of(model)
    size = sum(effect.field.size for effect in specification.effects)
    settings: dict[str, Any] = {"tune": TUNE, **specification.sampler}
    if size > LARGE_FIELD:
        # Here dimension, not curvature, limits the step. Longer steps halve most trajectories.
        settings |= {"tune": 250, "target_accept": 0.7}
    settings["draws"], settings["chains"] = (
        whole_number("draws", draws),
        whole_number("chains", chains),
    )
    if tune is not None:
        settings["tune"] = whole_number("tune", tune)
    if target_accept is not None:
        if not (isinstance(target_accept, float) and 0 < target_accept < 1):
            raise DataError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        settings["target_accept"] = target_accept
    seed = (
        int(np.random.default_rng().integers(2**31))
        if seed is None
        else whole_number("seed", seed, 0)
    )
    cores = min(chains, _available_cores() if cores is None else whole_number("cores", cores))
    if size * draws * chains > MOST_VALUES:
        raise DataError(
            f"{chains} x {draws} draws of {size} field values exceed the limit of {MOST_VALUES:,} "
            "stored values. Ask for fewer draws, or use larger pixels (sb.data.coarsen)."
        )
    compiled = compile_model(model)
    wall, cpu = time.perf_counter(), time.process_time()
    with threadpool_limits(1):
        stream = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        idata = traces.sample(
            model, compiled, seed=stream, cores=cores, progress_bar=progress, **settings
        )
    interrupted = (
        idata["posterior"].sizes["chain"] * idata["posterior"].sizes["draw"] < chains * draws
    )
    record = settings | {
        "seed": seed,
        "interrupted": interrupted,
        "wall_seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
    }
    result = Fit(idata, specification, record, model)
    if doubts := [check for check in result.check() if check.status in ("warn", "fail")]:
        warn("\n".join(f"{c.name}: {c.message} {c.advice}" for c in doubts), FitWarning)
    return result


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
