"""Fitting many models in one call."""

from collections.abc import Hashable, Mapping
from contextlib import closing
from typing import Any

import pymc as pm
import xarray as xr

from spatialbayes.errors import DataError, DataWarning, FitWarning, examples, warn
from spatialbayes.fitting.fits import Fit, fit
from spatialbayes.inference.nuts import sampling
from spatialbayes.inference.parallel import executors
from spatialbayes.inference.parallel.executors import Executor
from spatialbayes.models.base import SpatialModel, Specification


def fit_all[K: Hashable](
    models: Mapping[K, pm.Model],
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    *,
    seed: int | None = None,
    progress: bool = True,
    target_accept: float | None = None,
    executor: Executor = None,
) -> dict[K, Fit]:
    """Fit rival models, or one model for each region, as ``sb.fit`` would with these arguments.

    Warnings start with the model's name. Ctrl-C returns the fits made so far.

    Parameters
    ----------
    seed
        Every model gets this seed, so its draws do not depend on the rest of the batch.
    executor
        A ``concurrent.futures.Executor`` or a dask ``Client``. It does not change the result.
        A model with variables of your own is fitted in this process, with a warning.
    """
    if not isinstance(models, Mapping) or not models:
        raise DataError("Pass models by name, as in sb.fit_all({'north': model, 'south': other}).")
    executors.require(executor)
    for name, model in models.items():
        try:
            sampling.chosen(model, draws, tune, chains, target_accept)
        except DataError as error:
            raise DataError(f"{name!r} cannot be fitted: {error}") from error
    options = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
    options["seed"] = sampling.seed_from(seed)
    local = {name: m for name, m in models.items() if executor is None or m._additions}
    if local and executor is not None:
        warn(
            f"{examples(local)} cannot be sent to the executor, because of variables that you "
            "added, and will be fitted in this process.",
            DataWarning,
        )
    sent = {name: m._specification for name, m in models.items() if name not in local}
    fits: dict[K, Fit] = {}
    try:
        for group, where, cores in ((sent, executor, 1), (local, None, None)):
            jobs, common = [(repr(n), m) for n, m in group.items()], options | {"cores": cores}
            results = executors.run(_job, common, jobs, where, lambda job: f"{job[0]}: ")
            with closing(results):
                for name, (idata, record) in zip(group, results, strict=True):
                    fits[name] = Fit(idata, models[name]._specification, record, models[name])
                    if record["interrupted"]:
                        raise KeyboardInterrupt
                    if progress:
                        print(f"Fitted {name!r}, {len(fits)} of {len(models)}", flush=True)
    except KeyboardInterrupt:
        if not fits:
            raise
        if absent := [name for name in models if name not in fits]:
            warn(f"Interrupted, so the result lacks {examples(absent)}.", FitWarning)
    return {name: fits[name] for name in models if name in fits}


def _job(
    options: dict[str, Any], job: tuple[str, Specification | pm.Model]
) -> tuple[xr.DataTree, dict[str, Any]]:
    model = SpatialModel(job[1]) if isinstance(job[1], Specification) else job[1]
    result = fit(model, progress=False, **options)
    return result.idata, result._record
