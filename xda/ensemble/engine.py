"""Runs tasks on the active Dask scheduler, and keeps their results where they were made."""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
import dask
import dask.base
from threadpoolctl import ThreadpoolController

Handle = Any  # a value, or the future of one on a cluster
_LARGEST_IN_GRAPH = 2**18  # bytes


class LostData(Exception):
    """A worker died with the only copy of something that cannot be computed again."""


class Engine:
    """Dask's local schedulers: a handle is the value itself."""

    remote = False

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Handle]:
        """One task for each set of arguments, which may be handles or lists of handles."""
        calls = list(zip(*arguments, strict=True))
        if len(calls) == 1:
            return [function(*calls[0])]
        tasks = [dask.delayed(_Call(function, call), pure=False)() for call in calls]
        return list(dask.compute(*tasks))

    def put(self, values: Sequence[Any]) -> list[Handle]:
        return list(values)

    def get(self, handles: Sequence[Handle]) -> list[Any]:
        return list(handles)

    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        """Handles of Dask collections."""
        return list(dask.compute(*lazy))

    def lazy(self, handle: Handle) -> Any:
        """A handle as a ``dask.delayed``."""
        return dask.delayed(_Call(_same, (handle,)), pure=False)()

    def killed(self, handles: Sequence[Handle]) -> list[Exception | None]:
        """Wait, and give the error of each task that killed every worker that tried it."""
        return [None] * len(handles)


class ClusterEngine(Engine):
    """A ``distributed.Client``: a handle is a future."""

    remote = True

    def __init__(self, client: Any) -> None:
        self.client = client

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Handle]:
        name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
        functions = self.put([function]) * len(arguments[0])
        with _losses():
            return self.client.map(_on_worker, functions, *arguments, key=name, pure=False)

    def put(self, values: Sequence[Any]) -> list[Handle]:
        handles = []
        for value in values:
            large = getattr(value, "nbytes", 0) > _LARGEST_IN_GRAPH
            if large or len(blob := cloudpickle.dumps(value)) > _LARGEST_IN_GRAPH:
                self.client.wait_for_workers(1)
                with _losses(OSError):
                    handles += self.client.scatter([value], hash=False)
            else:
                handles.append(self.client.submit(pickle.loads, blob, pure=False))
        return handles

    def get(self, handles: Sequence[Handle]) -> list[Any]:
        with _losses():
            return self.client.gather(list(handles))

    def compute(self, lazy: Sequence[Any]) -> list[Handle]:
        return self.client.compute(list(lazy))

    def lazy(self, handle: Handle) -> Any:
        return dask.delayed(_same)(handle)

    def killed(self, handles: Sequence[Handle]) -> list[Exception | None]:
        from distributed import KilledWorker

        with _losses():
            errors = [handle.exception() for handle in handles]
        return [error if isinstance(error, KilledWorker) else None for error in errors]


@contextlib.contextmanager
def active_engine() -> Iterator[Engine]:
    """The engine of the active scheduler.

    BLAS is held to one thread: Dask supplies the parallelism, and sums keep their order.
    """
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with _thread_pools().limit(limits=1):
        yield ClusterEngine(client) if hasattr(client, "scatter") else Engine()


@contextlib.contextmanager
def _losses(*more: type[Exception]) -> Iterator[None]:
    try:
        yield
    except (CancelledError, *more) as error:
        raise LostData(str(error)) from error


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

    return ThreadpoolController()


def _on_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    os.environ.setdefault("PJRT_NPROC", "1")  # the threads of a JAX that has yet to start
    _thread_pools().limit(limits=1)
    return function(*arguments)


def _same(value: Any) -> Any:
    return value


class _Call:
    """A call whose arguments Dask neither searches nor hashes."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self) -> Any:
        return self.function(*self.arguments)
