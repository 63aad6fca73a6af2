"""Bytes as text."""

from __future__ import annotations

import codecs
import json
from typing import Any


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("hsi_denoise_cp1252", _as_windows_1252)


def decode(raw: bytes) -> str:
    """UTF-8, 16 or 32, as the standard library tells them apart. Bytes that are none of those are Windows-1252."""
    return raw.decode(json.detect_encoding(raw), "hsi_denoise_cp1252")
