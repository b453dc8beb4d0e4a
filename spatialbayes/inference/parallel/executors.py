"""Running independent jobs in turn, on a ``concurrent.futures`` pool or on a dask cluster."""

import concurrent.futures
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import TYPE_CHECKING, Any

from spatialbayes.errors import DataError
from spatialbayes.inference.parallel import locks
from spatialbayes.inference.parallel.payloads import Payload

if TYPE_CHECKING:
    from distributed import Client

type Executor = concurrent.futures.Executor | Client | None


def require(executor: Any) -> None:
    if not (isinstance(executor, concurrent.futures.Executor | None) or _is_client(executor)):
        raise DataError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures.Executor, such "
            "as ProcessPoolExecutor(4), or a dask.distributed.Client, such as Client(cluster)."
        )


def run[S, J, T](
    function: Callable[[S, J], T],
    common: S,
    jobs: Iterable[J],
    executor: Executor,
    prefix: Callable[[J], str] = lambda _: "",
) -> Generator[T]:
    """``function(common, job)`` for each job in order, with its warnings given here.

    A job may run twice, if its worker is lost.
    """
    payload: Any = Payload(common)
    if executor is None:
        for job in jobs:
            result, warned = _task(function, payload, Payload((job,)))
            locks.reissue(warned, prefix(job))
            yield result
        return
    options: dict[str, Any] = {}
    if _is_client(executor):
        options = {"pure": False}
        # Unlike scattered data, a task's result can be made again when its worker dies.
        payload = executor.submit(_itself, payload, **options)
    pending: deque[tuple[J, Any]] = deque()
    try:
        for job in jobs:
            own = Payload((job,))
            pending.append((job, executor.submit(_task, function, payload, own, **options)))
        while pending:
            result, warned = pending[0][1].result()
            locks.reissue(warned, prefix(pending.popleft()[0]))
            yield result
    finally:
        for _, future in pending:
            future.cancel()


def _task(function: Callable[..., Any], common: Payload[Any], job: Payload[Any]) -> Any:
    return locks.run_task(lambda: function(common.open(), *job.open(keep=False)))


def _itself(payload: Payload[Any]) -> Payload[Any]:
    return payload


def _is_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    return distributed is not None and isinstance(executor, distributed.Client)
