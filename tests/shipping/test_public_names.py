"""Scripts, saved models and stored files rely on these names. Add to released_names.txt; never change a line."""

import dataclasses
import inspect
from pathlib import Path

from qgis.core import QgsApplication, QgsProcessingParameterDefinition

import hsi_denoise
from hsi_denoise.raster.metadata.provenance import LOST_KEY, MNF_RUN_KEY, POLISHED_KEY, Origin, provenance

RELEASED = set(Path(__file__).with_name("released_names.txt").read_text().splitlines())


def public_names():
    for algorithm in QgsApplication.processingRegistry().providerById("hsidenoise").algorithms():
        name = algorithm.id()
        for parameter in algorithm.parameterDefinitions():
            optional = parameter.flags() & QgsProcessingParameterDefinition.Flag.FlagOptional
            yield f"{name} takes {parameter.name()}: {parameter.type()}{', optional' if optional else ''}"
        for output in algorithm.outputDefinitions():
            yield f"{name} gives {output.name()}: {output.type()}"
        for option in dataclasses.fields(algorithm.declaration.options):
            for position, word in enumerate(option.metadata.get("choices", ())):
                yield f"{name} {option.name.upper()} {position} is {word}"
        for choice in filter(None, map(algorithm.parameterDefinition, ("DATA_TYPE", "BAD_BANDS", "BAND_ORDER"))):
            yield from (f"{name} {choice.name()} {place} is {label}" for place, label in enumerate(choice.options()))
    for name in hsi_denoise.__all__:
        yield f"python {name}"
        exported = getattr(hsi_denoise, name)
        if inspect.isfunction(exported) or dataclasses.is_dataclass(exported):
            for position, parameter in enumerate(inspect.signature(exported).parameters.values()):
                place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
                yield f"python {name} {place}: {parameter.name}"
    yield from (f"metadata {key}" for key in (LOST_KEY, MNF_RUN_KEY, POLISHED_KEY))
    yield from (
        model.id() for model in QgsApplication.processingRegistry().providerById("hsidenoisemodels").algorithms()
    )
    files = dict.fromkeys(["input", "signal", "noise", "uncertainty"], "")
    for origin in Origin((0, 0, 1, 1), False, (1,)), Origin((0, 0, 1, 1), True):
        yield from (f"metadata {key}" for key in provenance("signal", "", {}, {}, files, origin))


def test_no_released_name_is_gone(qgis):
    assert not sorted(RELEASED - set(public_names()))


def test_every_name_is_pinned(qgis):
    assert not sorted(set(public_names()) - RELEASED)


def test_each_choice_has_its_label(qgis):
    for algorithm in QgsApplication.processingRegistry().providerById("hsidenoise").algorithms():
        for option in dataclasses.fields(algorithm.declaration.options):
            assert len(option.metadata.get("choices", ())) == len(algorithm.declaration.settings[option.name].choices)
