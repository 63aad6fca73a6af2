"""The only exceptions that the package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager

from numpy.linalg import LinAlgError


class DenoiseError(Exception):
    """A refusal or a failure. The message names the cause and the way out."""


class Cancelled(DenoiseError):
    """The caller asked the run to stop."""

    def __init__(self, message: str = "The run was cancelled. Nothing was written.") -> None:
        super().__init__(message)


@contextmanager
def singular_statistics_reported() -> Iterator[None]:
    try:
        yield
    except LinAlgError as error:
        raise DenoiseError(
            "No model can be fitted, because the input's bands do not vary as measured spectra do. Check that its "
            "header gives the right data type and layout, or exclude the bands that hold no spectra."
        ) from error


@contextmanager
def out_of_memory_reported() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise DenoiseError("There is not enough free memory. Close other programs, or exclude some bands.") from error
