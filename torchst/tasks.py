"""Independent tasks, run in turn or on a `concurrent.futures` executor."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

import cloudpickle

from torchst.errors import ModelError, TorchstWarning, WorkerError

T = TypeVar("T")

# Each waiting task holds a copy of its data.
_MOST_WAITING = 256
_CONNECTION_SECONDS = 10
# torch's seed, Pyro's handlers and the warning filters belong to the process, so its threads take turns.
_ONE_AT_A_TIME = threading.Lock()


def results(
    tasks: Iterable[Callable[[], T]],
    executor: Executor | None,
    failed: Callable[[Exception], T] | None = None,
) -> Iterator[T]:
    """Each task's result, in order. A worker's warnings and errors are raised here.

    `failed` stands in for a task that an executor gives up on.
    """
    if executor is None:
        yield from (task() for task in tasks)
        return
    waiting: list[Future] = []
    tasks = iter(tasks)
    try:
        while True:
            for task in islice(tasks, _MOST_WAITING - len(waiting)):
                waiting.append(executor.submit(_run, _packed(task)))
            if not waiting:
                return
            future = waiting.pop(0)
            error = future.exception()
            if failed and isinstance(error, Exception) and not isinstance(error, BrokenExecutor):
                yield failed(error)
                continue
            found, caught = cloudpickle.loads(future.result())
            for warning in caught:
                warnings.warn(warning, stacklevel=2)
            yield found
    except BrokenExecutor as error:
        raise WorkerError(
            f"A worker was lost, perhaps for lack of memory, and this executor cannot go on: {error}"
        ) from error
    finally:
        for future in waiting:
            future.cancel()


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = " For Dask, pass client.get_executor(pure=False)." * hasattr(executor, "get_executor")
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.{hint}")


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """The executor of the Dask scheduler at an address, if there is one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise WorkerError("A scheduler needs Dask: pip install 'torchst[distributed]'.") from error
    try:
        client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise WorkerError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error
    try:
        yield client.get_executor(pure=False)
    except KilledWorker as error:
        raise WorkerError("One task killed each worker that tried it, perhaps for lack of memory.") from error
    finally:
        client.close()


def _packed(task: Callable[[], Any]) -> bytes:
    """Plain pickle, which most executors use, cannot take closures or a script's own classes."""
    try:
        return cloudpickle.dumps(task)
    except (TypeError, RuntimeError, cloudpickle.pickle.PicklingError) as error:
        raise WorkerError(f"Part of the model cannot be sent to a worker: {error}.") from error


def _run(packed: bytes) -> bytes:
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchstWarning)
        try:
            task = cloudpickle.loads(packed)
        except ImportError as error:
            raise WorkerError(
                f"A worker lacks code that the model uses. Install it there: {error}."
            ) from error
        return cloudpickle.dumps((task(), [warning.message for warning in caught]))
