"""Run tiles on the workers of a `dask.distributed` cluster."""

from __future__ import annotations

import os
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, Callable

from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.feedback import Feedback
from ..algorithms.core.packages import require
from ..algorithms.core.runner import POLL_SECONDS, Item, Outcome
from ..algorithms.linalg.blas_threads import single_threaded_blas
from .metadata.version import VERSION, installed_version
from .source import Source

_CONNECT_SECONDS = 4
_SECONDS_WITHOUT_WORKERS = 30
_SHARED_STORAGE = "Workers need the input and the output folder on shared storage, under the same paths."


@contextmanager
def connect(scheduler: Any) -> Iterator[Cluster]:
    """`scheduler` is an address, or a client, which stays open."""
    if not isinstance(scheduler, str):
        yield Cluster(scheduler)
        return
    distributed = require("distributed")
    try:
        client = distributed.Client(scheduler.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise DenoiseError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, or leave SCHEDULER empty."
        ) from error
    try:
        yield Cluster(client)
    finally:
        client.close(timeout=_CONNECT_SECONDS)


class Cluster:
    """A `Runner`. Dask does the scheduling, and runs a lost worker's tiles again."""

    remote = True

    def __init__(self, client: Any) -> None:
        self._client = client

    def check(self, source: Source, folders: list[str]) -> str:
        """Make sure that every worker can take part, and describe the cluster."""
        try:
            versions = self._client.run(installed_version)
        except Exception as error:  # Whatever a worker raised while importing us.
            raise DenoiseError(
                f"The workers cannot load hsi_denoise ({error}). Install GDAL and version {VERSION} on each."
            ) from error
        if not versions:
            raise DenoiseError("The Dask scheduler has no workers. Start some with: dask worker ADDRESS")
        for worker, version in versions.items():
            if version != VERSION:
                raise DenoiseError(
                    f"The worker {worker} has version {version} of hsi_denoise and this machine has {VERSION}. "
                    "Install the same version on both."
                )
        with _reported():
            for worker, problem in self._client.run(_problem_seeing, source.name, source.shape, folders).items():
                if problem:
                    raise DenoiseError(f"The worker {worker} cannot see {problem} {_SHARED_STORAGE}")
        return f"Tiles run on {len(versions)} Dask workers."

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], feedback: Feedback
    ) -> Generator[Outcome, None, None]:
        waiting = iter(items)
        running: deque[Any] = deque()
        with _reported():
            # As a task's result the model reaches each worker once, and outlives the loss of any.
            shared = self._client.submit(_Shared(task).itself, pure=False)
            limit = 2 * max(sum(self._client.nthreads().values()), 1)
            try:
                for done in range(len(items)):
                    fresh = islice(waiting, max(limit - len(running), 0))
                    running.extend(self._client.submit(_run, shared, item, pure=False) for item in fresh)
                    outcome = self._result(running[0], feedback)
                    running.popleft()
                    feedback.advance((done + 1) / len(items))
                    yield outcome
            finally:
                if self._client.status == "running":
                    self._client.cancel([*running, shared])

    def _result(self, future: Any, feedback: Feedback) -> Any:
        checked_at = staffed_at = time.monotonic()
        while not future.done():
            feedback.check()
            time.sleep(POLL_SECONDS / 10)
            if (now := time.monotonic()) - checked_at > 1:
                if self._client.status != "running":
                    raise DenoiseError("The connection to the Dask scheduler was lost. Nothing was written.")
                checked_at, staffed_at = now, now if self._client.nthreads() else staffed_at
                if now - staffed_at > _SECONDS_WITHOUT_WORKERS:
                    raise DenoiseError("The Dask cluster has lost all its workers. Nothing was written.")
        return future.result()


@contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except DenoiseError:
        raise
    except Exception as error:  # Dask passes on any error of a worker, and has many of its own.
        raise DenoiseError(
            f"The Dask cluster failed ({type(error).__name__}: {error}). See its workers' logs."
        ) from error


class _Shared:
    """Hides a task from Dask, which would take it apart in search of futures."""

    def __init__(self, task: Callable[[Any], Any]) -> None:
        self.task = task

    def itself(self) -> _Shared:
        return self


def _run(shared: _Shared, item: Any) -> Any:
    with single_threaded_blas():
        return shared.task(item)


def _problem_seeing(name: str, shape: tuple[int, int, int], folders: list[str]) -> str:
    try:
        with Source(name) as source:
            if source.shape != shape:
                return f"the same {name}: its copy has another size."
    except DenoiseError as error:
        return f"the input. {error}"
    hidden = [os.path.dirname(folder) for folder in folders if not os.access(folder, os.W_OK)]
    return f"or write the output folder {hidden[0]}." if hidden else ""
