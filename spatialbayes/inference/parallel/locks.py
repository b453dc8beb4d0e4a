"""The lock by which tasks share a process.

Warning filters, PyTensor's compiler and the number of BLAS threads belong to the whole process. So
tasks take turns, and overlap only in the long numerical stretches that they mark as `released`.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from spatialbayes.errors import warn

type Caught = tuple[str, type[Warning]]  # a warning's message and category


class _Task(threading.local):
    held: ExitStack | None = None
    warned: list[Caught]


_LOCK, _TASK = threading.RLock(), _Task()
_running, _limits = 0, ExitStack()


def run_task[T](function: Callable[..., T], *arguments: Any) -> tuple[T, list[Caught]]:
    """The result, computed with one BLAS thread, and the warnings that were given on the way."""
    global _running
    _TASK.warned = warned = list[Caught]()
    _acquire()
    _running += 1
    try:
        if _running == 1:  # the first task sets the limit and the last lifts it
            _limits.callback(_restore, threadpool_limits(1))
            _restore(threadpool_limits(None))
        result = function(*arguments)
    finally:
        _running -= 1
        if not _running:
            _limits.close()
        _release()
    return result, list(dict.fromkeys(warned))


@contextmanager
def released() -> Iterator[None]:
    """Other tasks may run meanwhile. Outside a task, this does nothing."""
    if _TASK.held is None:
        yield
        return
    _release()
    try:
        yield
    finally:
        _acquire()


def reissue(warned: Iterable[Caught], prefix: str = "") -> None:
    """Give a task's warnings where the user's filters apply."""
    for message, category in warned:
        with _LOCK:
            warn(prefix + message, category)


def _restore(limit: threadpool_limits) -> None:
    """Restore what the limit replaced. Until a thread leaves a `with`, no other can set limits."""
    with limit:
        pass


def _acquire() -> None:
    held = ExitStack()
    held.enter_context(_LOCK)
    caught = held.enter_context(warnings.catch_warnings(record=True))
    warnings.simplefilter("always", UserWarning)
    held.callback(lambda: _TASK.warned.extend((str(w.message), w.category) for w in caught))
    _TASK.held = held


def _release() -> None:
    held, _TASK.held = _TASK.held, None
    if held is not None:
        held.close()
