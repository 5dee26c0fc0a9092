"""Where a job's results go, and what it needs to resume."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.drivers.job import Job
from xda.ensemble.matrix import Matrix, Partition
from xda.methods.base import Memory
from xda.result import Result
from xda.store import Snapshot, Store

_SMALL_BYTES = 2**22


class Recorder:
    """Keeps the results in memory: what a job has when it is given no store."""

    durable = False

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings, self.status = settings, dict[str, Any]()
        self.groups: dict[str, tuple[str, list[xr.Dataset]]] = {}

    def last(self) -> Snapshot | None:
        return None

    def commit(
        self,
        append: Mapping[str, tuple[str, xr.Dataset]],
        replace: Mapping[str, xr.Dataset],
        memory: Memory,
        status: dict[str, Any],
    ) -> None:
        for name, (dim, data) in append.items():
            self.groups.setdefault(name, (dim, []))[1].append(data)
        self.groups |= {name: ("", [data]) for name, data in replace.items()}
        self.status = status

    def result(self) -> Result:
        groups = {
            name: parts[0]
            if len(parts) == 1
            else xr.concat(
                parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact"
            )
            for name, (dim, parts) in self.groups.items()
        }
        return Result(groups, self.status.get("stop"), self.settings)


class StoreRecorder(Recorder):
    """Commits the results to Zarr, with the ``memory`` that the next step needs."""

    durable = True

    def __init__(self, store: Store) -> None:
        self.store, self.saved = store, dict[str, Any]()

    def last(self) -> Snapshot | None:
        return self.store.last()

    def commit(
        self,
        append: Mapping[str, tuple[str, xr.Dataset]],
        replace: Mapping[str, xr.Dataset],
        memory: Memory,
        status: dict[str, Any],
    ) -> None:
        arrays, keep, kinds = {}, [], {}
        for name, value in memory.items():
            if isinstance(value, Matrix | np.ndarray):
                kinds[name] = {
                    "array": value.partition.role if isinstance(value, Matrix) else "plain"
                }
                if self.saved.get(name) is value:
                    keep.append(name)
                else:
                    arrays[name] = value.packed() if isinstance(value, Matrix) else value
            else:
                kinds[name] = (
                    {"float": value.hex()} if isinstance(value, float) else {"value": value}
                )
        status = status | {"memory": kinds}
        self.store.commit(append=append, replace=replace, restart=arrays, keep=keep, status=status)
        self.saved = dict(memory)

    def result(self) -> Result:
        snapshot = self.store.last()
        assert snapshot is not None
        # Small groups are read now, so that they outlive a later call that continues the store.
        groups = {
            name: group.compute(scheduler="synchronous") if group.nbytes < _SMALL_BYTES else group
            for name, group in snapshot.groups.items()
        }
        return Result(groups, snapshot.status.get("stop"), snapshot.settings)


@contextlib.contextmanager
def recorder_of(
    job: Job, settings: dict[str, Any], digest: str, free: str = ""
) -> Iterator[Recorder]:
    """The setting named ``free`` may change when a store is resumed."""
    if job.store is None:
        yield Recorder(settings)
        return
    fixed = {name: value for name, value in settings.items() if name != free}
    with Store(job.store, problem=job.problem(digest, fixed), settings=settings) as store:
        yield StoreRecorder(store)


def recall(snapshot: Snapshot, partition: Callable[[str], Partition]) -> Memory:
    """The memory that was committed, with its matrices back on the workers."""
    memory: Memory = {}
    for name, kind in snapshot.status["memory"].items():
        if "array" not in kind:
            memory[name] = float.fromhex(kind["float"]) if "float" in kind else kind["value"]
        elif kind["array"] == "plain":
            (memory[name],) = dask.compute(snapshot.restart[name], scheduler="synchronous")
        else:
            memory[name] = Matrix.unpack(partition(kind["array"]), snapshot.restart[name])
    return memory
