"""Letting tasks share a process.

Warning filters, PyTensor's compiler and the number of BLAS threads belong to the whole process. So
tasks take turns, and overlap only in the long numerical stretches that they mark as `shared`.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from spatialbayes.errors import warn

type Note = tuple[str, type[Warning]]  # a warning


class _Task(threading.local):
    turn: ExitStack | None = None
    notes: list[Note]


_LOCK, _TASK = threading.RLock(), _Task()
_running, _limits = 0, ExitStack()


def perform[T](function: Callable[..., T], *arguments: Any) -> tuple[T, list[Note]]:
    """The result, computed with one BLAS thread, and the warnings that were given on the way."""
    global _running
    _TASK.notes = notes = list[Note]()
    _take()
    _running += 1
    try:
        if _running == 1:  # the first task sets the limit and the last lifts it
            _limits.callback(_leave, threadpool_limits(1))
            _leave(threadpool_limits(None))
        result = function(*arguments)
    finally:
        _running -= 1
        if not _running:
            _limits.close()
        _give_up()
    return result, list(dict.fromkeys(notes))


@contextmanager
def shared() -> Iterator[None]:
    """Other tasks may run meanwhile. Outside a task, this does nothing."""
    if _TASK.turn is None:
        yield
        return
    _give_up()
    try:
        yield
    finally:
        _take()


def relay(notes: Iterable[Note], prefix: str = "") -> None:
    """Give a task's warnings where the user's filters apply."""
    for message, category in notes:
        with _LOCK:
            warn(prefix + message, category)


def _leave(limit: threadpool_limits) -> None:
    """Restore what the limit replaced. Until a thread leaves a `with`, no other can set limits."""
    with limit:
        pass


def _take() -> None:
    turn = ExitStack()
    turn.enter_context(_LOCK)
    caught = turn.enter_context(warnings.catch_warnings(record=True))
    warnings.simplefilter("always", UserWarning)
    turn.callback(lambda: _TASK.notes.extend((str(w.message), w.category) for w in caught))
    _TASK.turn = turn


def _give_up() -> None:
    turn, _TASK.turn = _TASK.turn, None
    if turn is not None:
        turn.close()
