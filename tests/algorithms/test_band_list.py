import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsi_denoise import DenoiseError
from hsi_denoise.algorithms.core.band_list import format_band_list, parse_band_list

WAVELENGTHS = 1300.0 + 10 * np.arange(20)


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("", []),
        ("1-3, 7", [1, 2, 3, 7]),
        (" 1 – 3 ;7; ", [1, 2, 3, 7]),
        ("3-1 7", [1, 2, 3, 7]),
        ("1340-1360 nm", [5, 6, 7]),
        ("1360nm–1340NM", [5, 6, 7]),
        ("1.34-1.36 µm", [5, 6, 7]),
        ("1.34 to 1.36um", [5, 6, 7]),
        ("2, 1340-1350, 1.4 μm-1410 nm", [2, 5, 6, 11, 12]),
        ("1352 nm", [6]),
        ("2400-2500 nm", []),
    ],
)
def test_lists_as_people_type_them(text, numbers):
    assert (np.flatnonzero(parse_band_list(text, 20, WAVELENGTHS)) + 1).tolist() == numbers


@pytest.mark.parametrize(
    ("text", "message"),
    [("0", "from 1 to 20"), ("5-21", "5-21"), ("2.5", "2.5"), ("1, red", "'red'"), ("3-", "3-"), ("500 nm", "nearest")],
)
def test_a_wrong_list_names_its_fault(text, message):
    with pytest.raises(DenoiseError, match=message):
        parse_band_list(text, 20, WAVELENGTHS)


def test_wavelengths_need_an_input_that_has_them():
    with pytest.raises(DenoiseError, match="has none"):
        parse_band_list("1340-1450 nm", 20, None)


@given(st.sets(st.integers(0, 19)))
def test_a_formatted_list_reads_back(indices):
    assert set(np.flatnonzero(parse_band_list(format_band_list(indices), 20, None))) == indices


@given(st.text() | st.text("0123456789 ,;.-–nmuµto²٣"))
def test_any_text_gives_a_mask_or_our_error(text):
    with contextlib.suppress(DenoiseError):
        assert parse_band_list(text, 20, WAVELENGTHS).shape == (20,)
