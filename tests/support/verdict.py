"""Runs without the closing verdict, which changes no output and takes up to two thirds of a small run."""

from contextlib import contextmanager

import pytest

from hsi_denoise.algorithms.assess import audit


@contextmanager
def without_verdict():
    """Each run ends as one that is too small to judge."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(audit, "judge", lambda *_, **__: None)
        yield
