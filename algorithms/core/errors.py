"""The only exceptions that the package raises on purpose."""


class DenoiseError(Exception):
    """A refusal or a failure. The message names the cause and the way out."""


class Cancelled(DenoiseError):
    """The caller asked the run to stop."""

    def __init__(self, message: str = "The run was cancelled. Nothing was written.") -> None:
        super().__init__(message)
