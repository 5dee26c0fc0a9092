"""``ds.da``: checks the arguments, then calls down."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import xarray as xr

from xda.covariance import Covariance
from xda.drivers.cycling import assimilate_cycles
from xda.drivers.job import Job, job_of
from xda.drivers.progress import Progress
from xda.drivers.runs_made import analyse_runs
from xda.drivers.single import assimilate_window
from xda.ensemble.engine import Engine, LostData, active_engine
from xda.errors import InputError, StoreError
from xda.grid.bounds import Limits
from xda.methods import Method
from xda.observations import Observations
from xda.result import Result
from xda.store import read
from xda.subspace.pod import pod

_RESTARTS = 5


@xr.register_dataset_accessor("da")
class Accessor:
    """Data assimilation on a Dataset."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def assimilate(
        self,
        observations: Observations,
        *,
        model: Callable[..., xr.Dataset] | None = None,
        covariance: Covariance | None = None,
        method: Method | None = None,
        store: Any = None,
        seed: int = 0,
        bounds: Limits | None = None,
        frozen: Collection[str] | None = None,
        background_check: float | None = None,
        coords: Mapping[str, str] | None = None,
        progress: bool = True,
    ) -> Result:
        """Find the state that best fits the observations of one window.

        The Dataset is a background state, which needs ``model`` and ``covariance``; an initial
        ensemble along ``member``, which needs ``model``; or runs already made, along ``member``
        and ``time``. The window runs from its ``time`` to the last observation.

        ``store`` is a path or URL for Zarr: every iteration is written as it ends, and the same
        call resumes it. ``bounds`` limits variables, as in ``{"q": (0, None)}``. ``frozen``
        variables are carried but not analysed. ``background_check`` rejects observations that
        many standard deviations from the background. ``coords`` names coordinates outright, as
        in ``{"member": "ens"}``.
        """
        job = job_of(
            self._data,
            observations,
            model=model,
            covariance=covariance,
            method=method,
            store=store,
            seed=seed,
            bounds=bounds,
            frozen=frozen,
            background_check=background_check,
            coords=coords,
            progress=progress,
        )
        if isinstance(job.method.inflation, str):
            raise InputError(
                "Adaptive inflation learns from cycle to cycle. Give one window a number."
            )
        return _run(analyse_runs if model is None else assimilate_window, job)

    def cycle(
        self,
        observations: Observations,
        *,
        window: Any,
        lag: int = 1,
        relaxation: float = 0.0,
        model: Callable[..., xr.Dataset] | None = None,
        covariance: Covariance | None = None,
        method: Method | None = None,
        store: Any = None,
        seed: int = 0,
        bounds: Limits | None = None,
        frozen: Collection[str] | None = None,
        background_check: float | None = None,
        coords: Mapping[str, str] | None = None,
        progress: bool = True,
    ) -> Result:
        """Assimilate window after window, carrying the ensemble forward.

        ``window`` is a number or a duration such as ``"6h"``. Each analysis reaches back ``lag``
        windows, and uses the observations of the newest alone. ``covariance`` serves the first.
        ``relaxation`` is the share of its prior anomaly that each member keeps, from 0 to 1.
        The other keywords are those of `assimilate`.
        """
        job = job_of(
            self._data,
            observations,
            model=model,
            covariance=covariance,
            method=method,
            store=store,
            seed=seed,
            bounds=bounds,
            frozen=frozen,
            background_check=background_check,
            coords=coords,
            progress=progress,
        )
        return _run(partial(assimilate_cycles, window=window, lag=lag, relaxation=relaxation), job)

    def pod(self, energy: float = 0.95, **options: Any) -> xr.Dataset:
        """The SVD of the anomalies about the member mean: lazy modes, and ``singular_value``.

        ``energy`` is the share of the singular values' sum to keep. The options are ``scale``,
        ``weights`` and ``coords``.
        """
        return pod(self._data, energy=energy, **options)


def _run(driver: Callable[[Job, Engine, Progress], Result], job: Job) -> Result:
    """A job depends on its arguments alone, so one that loses data can simply go again.

    If workers die twice in one place, the model may be killing them, and is kept apart.
    """
    losses, reached, isolate = 0, None, False
    while True:
        try:
            with active_engine(isolate=isolate) as engine, Progress(job.progress) as progress:
                return driver(job, engine, progress)
        except LostData as error:
            before, reached = reached, _reached(job.store)
            losses = losses + 1 if reached == before else 1
            if losses > _RESTARTS or (isolate and error.repeatedly and losses > 2):
                raise RuntimeError(
                    "Workers keep dying with data that the job needs. Their logs give the cause, "
                    "which is often too little memory."
                ) from error
            isolate = isolate or error.repeatedly or losses > 1
        origin = "the start" if reached is None else "the store's last iteration"
        message = f"A worker died with data that the job needs. Going on from {origin}"
        apart = ", with the model in processes of its own" if isolate and job.model else ""
        warnings.warn(f"{message}{apart}.", RuntimeWarning, stacklevel=3)


def _reached(store: Any) -> Any:
    with contextlib.suppress(StoreError):
        return None if store is None else read(store).status
    return None
