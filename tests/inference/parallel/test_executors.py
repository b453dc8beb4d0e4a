"""Jobs on a real cluster and on thread pools give what a serial run gives."""

import os
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import rasterio
import xarray as xr
from distributed import Client, Event, LocalCluster, Queue
from threadpoolctl import threadpool_info, threadpool_limits

import spatialbayes as sb
from spatialbayes.inference import cross_validation
from spatialbayes.inference.parallel import executors, locks

FIXTURES = Path(__file__).parents[2] / "fixtures" / "v1"
SHORT = {"draws": 20, "tune": 40, "chains": 2, "seed": 5, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::spatialbayes.errors.FitWarning")


def saved(name="car_regression"):
    return sb.load(FIXTURES / f"{name}.nc")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    folder = str(tmp_path_factory.mktemp("cluster"))
    with (
        LocalCluster(n_workers=2, local_directory=folder, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "cluster"])
def executor(request):
    if request.param == "cluster":
        yield request.getfixturevalue("client")
    else:
        with ThreadPoolExecutor(2) as pool:
            yield pool


@pytest.fixture(scope="module")
def serial_folds():
    return saved().cross_validate(3, progress=False).pointwise


def test_folds_equal_a_serial_run(executor, serial_folds):
    with pytest.warns(sb.FitWarning, match="failed their checks"):
        found = saved().cross_validate(3, progress=False, executor=executor)
    pd.testing.assert_frame_equal(found.pointwise, serial_folds, check_exact=True)


def test_a_batch_equals_single_fits(executor):
    data = saved().data
    models = {
        "wheat": sb.models.car_regression(data, "yield ~ col"),
        "flipped": sb.models.car_regression(data.assign(col=-data["col"]), "yield ~ col"),
    }
    with pytest.warns(sb.FitWarning, match="^'flipped': "):
        fits = sb.fit_all(models, executor=executor, **SHORT)
    assert list(fits) == list(models)
    for name, model in models.items():
        alone = sb.fit(model, **SHORT)
        xr.testing.assert_equal(fits[name].idata["posterior"], alone.idata["posterior"])
        xr.testing.assert_identical(fits[name].predict(), alone.predict())


def test_realisations_equal_a_serial_run(executor):
    fit = saved("transitions")
    options = {"realisations": 3, "seed": 2, "steps": 2, "lags": 2, "progress": False}
    with warnings.catch_warnings(record=True) as serial_warnings:
        warnings.simplefilter("always", UserWarning)
        serial = sb.landcover.simulate(fit, **options)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", UserWarning)
        found = sb.landcover.simulate(fit, executor=executor, **options)
    assert (serial[0] != serial[1]).any()
    xr.testing.assert_identical(found, serial)
    assert [str(w.message) for w in given] == [str(w.message) for w in serial_warnings]


def test_a_lazy_map_streams_from_a_cluster_with_its_warnings_and_errors(client, tmp_path):
    fit = saved()
    new = fit.data.astype(float)
    new["col"][4, 5] = np.nan
    with pytest.warns(sb.DataWarning):
        eager = fit.predict(new)
    sb.export(eager, tmp_path / "eager.tif")
    with dask.config.set(scheduler=client):
        with pytest.warns(sb.DataWarning, match="In one chunk: 1 of 3 cells lack"):
            for ending in ("tif", "zarr"):
                sb.export(fit.predict(new.chunk(y=2, x=3)), tmp_path / f"lazy.{ending}")
        new["col"][4, 5] = -9999
        with pytest.raises(sb.DataError, match="nodata value"):
            sb.export(fit.predict(new.chunk(y=2)), tmp_path / "bad.zarr")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "lazy.zarr", engine="zarr"), eager)
    with rasterio.open(tmp_path / "eager.tif") as a, rasterio.open(tmp_path / "lazy.tif") as b:
        np.testing.assert_allclose(a.read(), b.read(), rtol=1e-12)
    assert len(list(tmp_path.iterdir())) == 3


def test_folds_survive_a_worker_that_is_killed_midway(client, serial_folds, monkeypatch):
    scores = cross_validation._Refits.scores

    def stalling(series, k):
        """The first attempt at the last fold says where it runs, and waits to be killed."""
        if k == 2 and not Event("killed").is_set():
            Queue("victim").put(os.getpid())
            threading.Event().wait(300)
        return scores(series, k)

    def kill():
        pid = Queue("victim", client).get(timeout=300)
        assert pid in [nanny.pid for nanny in client.cluster.workers.values()]
        Event("killed", client).set()
        os.kill(pid, signal.SIGKILL)
        return pid

    executors_run = executors.run
    monkeypatch.setattr(executors, "run", lambda _, *rest: executors_run(stalling, *rest))
    with ThreadPoolExecutor(1) as pool:
        killed = pool.submit(kill)
        found = saved().cross_validate(3, progress=False, executor=client)
    assert killed.result() not in [nanny.pid for nanny in client.cluster.workers.values()]
    pd.testing.assert_frame_equal(found.pointwise, serial_folds, check_exact=True)


def test_variables_that_the_user_added_are_never_dropped(monkeypatch):
    fit = saved()
    with fit.model as model:
        pm.Potential("penalty", -model["noise_sd"])
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(sb.DataError, match="A refit would lack 'penalty'"):
            fit.cross_validate(2, progress=False, executor=pool)
        fitted = []
        monkeypatch.setattr(
            "spatialbayes.fitting.batches.fit", lambda model, **_: fitted.append(model) or fit
        )
        with pytest.warns(sb.DataWarning, match="'mine' cannot be sent"):
            sb.fit_all({"mine": model}, executor=pool, **SHORT)
    assert fitted == [model]


def test_bad_arguments_are_refused_before_any_job():
    fit = saved()
    for call, message in [
        (lambda: fit.loo(executor=4), "executor is a int"),
        (lambda: fit.cross_validate(executor="dask"), "executor is a str"),
        (lambda: sb.compare({"a": fit, "b": fit}, executor=LocalCluster), "executor is a"),
        (lambda: sb.fit_all([fit.model]), "by name"),
        (lambda: sb.fit_all({"a": fit.model, "b": fit}), "'b' cannot be fitted"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            call()


def test_overlapping_threads_keep_their_own_warnings_and_restore_the_process(request):
    request.addfinalizer(threadpool_limits(2).restore_original_limits)
    locks._restore(threadpool_limits(None))  # as if BLAS had started with two threads
    together = threading.Barrier(2, timeout=60)

    def job(_, name):
        warnings.warn(f"before {name}", stacklevel=1)
        with locks.released():
            together.wait()
        warnings.warn(f"after {name}", stacklevel=1)
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with ThreadPoolExecutor(2) as pool, pytest.warns() as given:
        before = threadpool_info(), list(warnings.filters)
        assert list(executors.run(job, (), "ab", pool, str.upper)) == [{1}, {1}]
        assert (threadpool_info(), warnings.filters) == before
    assert [str(w.message) for w in given] == ["Abefore a", "Aafter a", "Bbefore b", "Bafter b"]
