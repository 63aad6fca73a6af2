"""Turn options into Processing parameters, and parameter values back into options."""

from __future__ import annotations

import dataclasses
from typing import Any

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterNumber,
    QgsProcessingParameters,
    QgsProperty,
)

from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.method import Limits
from .branding import tr
from .declaration import Setting

Values = dict[str, Any]


def explained(
    parameter: QgsProcessingParameterDefinition, text: str, advanced: bool = False
) -> QgsProcessingParameterDefinition:
    parameter.setHelp(text)
    if advanced:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def option_parameter(option: dataclasses.Field[Any], setting: Setting) -> QgsProcessingParameterDefinition:
    name, default = option.name.upper(), option.default
    if limits := option.metadata.get("limits"):
        kinds = QgsProcessingParameterNumber.Type
        kind = kinds.Integer if limits.kind is int else kinds.Double
        parameter = QgsProcessingParameterNumber(name, setting.label, kind, default, default is None, *limits[1:])
        if limits.kind is float and default is not None:
            parameter.setMetadata({"widget_wrapper": {"decimals": 3}})
    elif choices := option.metadata.get("choices"):
        parameter = QgsProcessingParameterEnum(
            name, setting.label, list(setting.choices), False, choices.index(default)
        )
    else:
        parameter = QgsProcessingParameterBoolean(name, setting.label, default, setting.is_newer)
    return explained(parameter, setting.help, setting.advanced)


def option_value(
    option: dataclasses.Field[Any],
    parameter: QgsProcessingParameterDefinition,
    values: Values,
    context: QgsProcessingContext,
) -> Any:
    limits: Limits | None = option.metadata.get("limits")
    if limits:
        number = optional_number(parameter, values, context)
        if number is None:
            return option.default
        return int(number) if limits.kind is int and number.is_integer() else number
    if choices := option.metadata.get("choices"):
        return choices[QgsProcessingParameters.parameterAsEnum(parameter, values, context)]
    return QgsProcessingParameters.parameterAsBool(parameter, values, context)


def optional_number(
    parameter: QgsProcessingParameterDefinition, values: Values, context: QgsProcessingContext
) -> float | None:
    """QGIS reads an empty number as 0, so look at the value itself."""
    value = values.get(parameter.name())
    if isinstance(value, QgsProperty):
        value = value.value(context.expressionContext())[0]
    if value is None or value == "" or (hasattr(value, "isNull") and value.isNull()):
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        raise DenoiseError(refusal(parameter, value)) from None


def refusal(parameter: QgsProcessingParameterDefinition, value: Any) -> str:
    """Why QGIS does not accept a value. Its own message leaves the range out."""
    name = parameter.name()
    if isinstance(parameter, QgsProcessingParameterNumber):
        wanted = tr("a number from {:g} to {:g}").format(parameter.minimum(), parameter.maximum())
    elif isinstance(parameter, QgsProcessingParameterEnum):
        wanted = tr("one of {}").format(", ".join(f"{n} ({label})" for n, label in enumerate(parameter.options())))
    else:
        return tr("{} needs a value that fits: {}").format(name, parameter.help())
    return tr("{} must be {}, not {}.").format(name, wanted, value)
