"""Each calibration target's reflectance in a cube's bands: from spectra of its name, or as one number."""

from __future__ import annotations

import os
from collections import defaultdict

import numpy as np

from ...algorithms.assess.resampling import resampled
from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..libraries.spectral_library import ENDINGS, Reference, read_library, stem_of
from ..metadata.spectrum import Spectrum

_BRIGHTEST = 1.5  # No target reflects more, so a larger value is in percent or in other units.
_ALIKE = 0.03  # Spectra of one name that differ by less are averaged.
_MOST_LISTED = 30


def known_reflectances(names: list[str], path: str, bands: Spectrum) -> tuple[Array, list[str]]:
    """(targets, bands), and the files that were read. `path` is a file, a folder, or empty if the names are numbers."""
    if not names:
        raise DenoiseError("TARGETS has no feature. Draw a polygon or a point on each target.")
    if not path:
        return np.outer(list(map(_flat, names)), np.ones(len(bands.names))), []
    if (centres := bands.nanometres) is None:
        raise DenoiseError(
            "The input has no wavelengths, so spectra cannot be matched to its bands. Add them to its header, or leave "
            "SPECTRA empty and choose a field that holds each panel's flat reflectance."
        )
    by_name, files, failures = _library(path)
    if missing := [name for name in dict.fromkeys(names) if _key(name) not in by_name]:
        known = list(dict.fromkeys(each.name for own in by_name.values() for each in own))
        raise DenoiseError(
            f"These targets have no spectrum: {', '.join(name or '(no name)' for name in missing)}. The spectra are "
            f"named {', '.join(known[:_MOST_LISTED]) or '(none)'}{' and so on' * (len(known) > _MOST_LISTED)}. "
            f"Rename the targets or the spectra. {' '.join(failures[:3])}".strip()
        )
    return np.array(
        [_in_bands(name, by_name[_key(name)], centres, bands.widths_in_nanometres) for name in names]
    ), files


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


def _flat(text: str) -> float:
    try:
        value = float(text.strip().rstrip("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        value = np.nan
    if not 0 <= value <= _BRIGHTEST:
        raise DenoiseError(
            f"Without SPECTRA, the field must hold each target's reflectance, such as 0.56 or 56%, and it has "
            f"{text!r}. Correct it, or give the spectra."
        )
    return value


def _library(path: str) -> tuple[dict[str, list[Reference]], list[str], list[str]]:
    """The spectra by name, their files, and why other files in the folder could not be read."""
    files, failures = [path], []
    if is_folder := os.path.isdir(path):
        endings = tuple(ending for ending in ENDINGS if ending != ".hdr")
        files = [os.path.join(path, name) for name in sorted(os.listdir(path)) if name.lower().endswith(endings)]
    by_name: dict[str, list[Reference]] = defaultdict(list)
    for file in files:
        try:
            found = read_library(file)
        except DenoiseError as error:
            if not is_folder:
                raise
            failures.append(str(error))
            continue
        # The only spectrum of a file goes by the file's name. Its column's title also counts, unless a file has that.
        by_name[_key(stem_of(file))] += [found[0]._replace(name=stem_of(file))] * (len(found) == 1)
        stems = {_key(stem_of(each)) for each in files} if len(found) == 1 else ()
        for each in found:
            by_name[_key(each.name)] += [each] * (_key(each.name) not in stems)
    return {name: own for name, own in by_name.items() if own}, files, failures


def _in_bands(name: str, found: list[Reference], centres: Array, widths: Array | None) -> Array:
    for each in found:
        if not each.is_reflectance:
            raise DenoiseError(f"The spectrum of {name} is no reflectance: it was measured without a white reference.")
        if (typical := np.nanmedian(each.values)) > _BRIGHTEST:
            raise DenoiseError(
                f"The spectrum of {name} has values of about {typical:.3g}, and a reflectance runs from 0 to 1. If "
                "they are in percent, end the column's title with %. Otherwise divide them by their scale."
            )
    spectra = np.array([resampled(each.nanometres, each.values, each.widths, centres, widths) for each in found])
    if np.median(np.nan_to_num(np.ptp(spectra, axis=0))) > _ALIKE:
        raise DenoiseError(f"There are {len(found)} different spectra named {name}. Rename all but one.")
    # Field spectra are garbage where water vapour leaves no light.
    return np.where((spectra >= 0).all(0) & (spectra <= _BRIGHTEST).all(0), spectra.mean(0), np.nan)
