"""Run tiles on the workers of a `dask.distributed` cluster."""

from __future__ import annotations

import math
import os
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, Callable

from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.packages import require
from ...algorithms.core.runner import POLL_SECONDS, Item, Outcome
from ...algorithms.linalg.blas_threads import single_threaded_blas
from ..metadata.version import VERSION, installed_version
from ..reading.source import Source

_CONNECT_SECONDS, _COUNT_SECONDS = 4, 0.5
_SECONDS_WITHOUT_WORKERS = 60
# A large model travels in pieces, as one large message stalls the scheduler.
_PIECE_BYTES = 4_000_000
_CERTIFICATES = "TLS needs your certificates in Dask's configuration, under distributed.comm.tls. Set them"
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
    except Exception as error:  # Each protocol fails in its own way: TLS without certificates by a TypeError.
        advice = _CERTIFICATES if scheduler.strip().lower().startswith(("tls:", "wss:")) else "Check the address"
        raise DenoiseError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). {advice}, or leave SCHEDULER empty."
        ) from error
    try:
        yield Cluster(client)
    finally:
        client.close(timeout=_CONNECT_SECONDS)


class Cluster:
    """A `Runner`. Dask does the scheduling, and runs a lost worker's tiles again."""

    remote = True

    def __init__(self, client: Any) -> None:
        self._client, self._threads, self._counted_at = client, 0, -math.inf

    def check(self, source: Source, folders: list[str], feedback: Feedback) -> None:
        """Make sure that every worker can take part."""
        with _reported():
            if not self._client.nthreads():
                feedback.log(f"Waiting up to {_SECONDS_WITHOUT_WORKERS} seconds for the cluster to start a worker.")
            # An adaptive cluster starts its first worker for a task, and keeps one while it holds a result.
            self._first_task = self._client.submit(os.getpid, pure=False)
            self._wait(self._first_task, feedback)
        try:
            versions = self._client.run(installed_version)
        except Exception as error:  # Whatever a worker raised while importing us.
            raise DenoiseError(
                f"The workers cannot load hsi_denoise ({error}). Install GDAL and version {VERSION} on each."
            ) from error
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
        feedback.log(f"Tiles run on {len(versions)} Dask workers, and on any that join.")

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], feedback: Feedback
    ) -> Generator[Outcome, None, None]:
        waiting = iter(items)
        running: deque[Any] = deque()

        def top_up() -> None:
            fresh = islice(waiting, max(2 * max(self._threads, 1) - len(running), 0))
            running.extend(self._client.submit(_run, shared, item, pure=False) for item in fresh)

        with _reported():
            shared = self._share(task)
            try:
                for done in range(len(items)):
                    self._count_threads()
                    top_up()
                    outcome = self._wait(running[0], feedback, top_up)
                    running.popleft()
                    feedback.advance((done + 1) / len(items))
                    yield outcome
            finally:
                if self._client.status == "running":
                    self._client.cancel([*running, shared])

    def _share(self, task: Callable[[Any], Any]) -> Any:
        """As a task's result the model reaches each worker once, and outlives the loss of any."""
        packed = require("distributed").protocol.serialize_bytes(_Shared(task), serializers=["pickle"])
        pieces = [packed[start : start + _PIECE_BYTES] for start in range(0, len(packed), _PIECE_BYTES)]
        return self._client.submit(_unpack, *(self._client.submit(bytes, piece, pure=False) for piece in pieces))

    def _count_threads(self) -> None:
        """Workers come and go, so this asks again every so often."""
        if (now := time.monotonic()) - self._counted_at > _COUNT_SECONDS:
            if self._client.status != "running":
                raise DenoiseError("The connection to the Dask scheduler was lost. Nothing was written.")
            self._threads, self._counted_at = sum(self._client.nthreads().values()), now

    def _wait(self, future: Any, feedback: Feedback, meanwhile: Callable[[], None] = lambda: None) -> Any:
        staffed_at = time.monotonic()
        while not future.done():
            feedback.check()
            time.sleep(POLL_SECONDS / 10)
            self._count_threads()
            meanwhile()
            if self._threads:
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > _SECONDS_WITHOUT_WORKERS:
                raise DenoiseError(
                    f"The Dask scheduler has had no workers for {_SECONDS_WITHOUT_WORKERS} seconds. "
                    "Nothing was written. Start some with: dask worker ADDRESS"
                )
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


def _unpack(*pieces: bytes) -> _Shared:
    shared: _Shared = require("distributed").protocol.deserialize_bytes(b"".join(pieces))
    return shared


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
