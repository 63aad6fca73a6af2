"""The text of docs/parameters.md, from the registered algorithms."""

from qgis.core import QgsApplication

SHARED = [
    "INPUT",
    "OUTPUT",
    "NOISE",
    "REPORT",
    "EXCLUDE_BANDS",
    "EXTENT",
    "EXCLUDE_PIXELS",
    "FIT_ON",
    "BAD_BANDS",
    "BAND_ORDER",
    "MAP_GRID",
    "NODATA",
    "DATA_TYPE",
    "CREATION_OPTIONS",
    "CLOUD_OPTIMIZED",
    "SCHEDULER",
]
KINDS = {
    "rasterDestination": "output raster",
    "fileDestination": "output file",
    "string": "text",
    "layer": "raster or polygons",
    "multilayer": "rasters",
    "source": "polygons or points",
    "sink": "output table or layer",
}
INTRODUCTION = """# Parameters

Algorithm ids start with `hsidenoise:`. A choice is given by its number. In Python, a method's options have the same
names in lower case. This page is generated: after a change, run `UPDATE_DOCS=1 scripts/test -k parameter_reference`.

## Every denoiser
"""


def _row(parameter):
    kind, default = parameter.type(), parameter.defaultValue()
    if kind == "enum":
        kind = "; ".join(f"{number}: {label}" for number, label in enumerate(parameter.options()))
    elif kind == "number" and parameter.maximum() < 1e300:
        kind = f"{parameter.minimum():.10g} to {parameter.maximum():.10g}"
    label = "Report" if parameter.name() == "REPORT" else parameter.description()
    kind, meaning = KINDS.get(kind, kind), f"{label}. {parameter.help()}".replace("|", "\\|")
    return f"| `{parameter.name()}` | {kind} | {'' if default is None else default} | {meaning} |"


def _table(parameters):
    rows = [_row(parameter) for parameter in parameters]
    return ["| Name | Values | Default | Meaning |", "|---|---|---|---|", *rows, ""] if rows else []


def parameter_reference():
    registry = QgsApplication.processingRegistry()
    default, groups = (
        registry.algorithmById("hsidenoise:denoise"),
        ["denoise", "published", "classic", "assess", "prepare", "surveys"],
    )
    shared = [default.parameterDefinition(name) for name in SHARED]
    lines, explained = [INTRODUCTION, *_table(shared)], {}
    for algorithm in sorted(
        registry.providerById("hsidenoise").algorithms(), key=lambda a: (groups.index(a.groupId()), a.name())
    ):
        declared, parameters = algorithm.declaration, algorithm.parameterDefinitions()
        own = [parameter for parameter in parameters if _row(parameter) not in map(_row, shared)]
        first = {each.name(): explained.setdefault(_row(each), algorithm.name()) for each in own}
        repeated = {name: where for name, where in first.items() if where != algorithm.name()}
        lines += [f"## `{algorithm.name()}`: {algorithm.displayName()}", "", declared.summary, ""]
        for heading, text in (
            ("What it assumes", declared.assumes),
            ("How it differs from the paper", declared.departures),
            ("Cite", declared.citation),
        ):
            lines += [f"**{heading}:** {text}", ""] * bool(text)
        lines += _table([parameter for parameter in own if parameter.name() not in repeated])
        for where in dict.fromkeys(repeated.values()):
            names = ", ".join(f"`{name}`" for name in repeated if repeated[name] == where)
            lines += [f"As for `{where}`: {names}.", ""]
        if algorithm.groupId() in ("assess", "prepare", "surveys"):
            lines += [
                "As for the denoisers: " + ", ".join(f"`{p.name()}`" for p in parameters if p not in own) + ".",
                "",
            ]
        if returned := {**declared.numbers, **declared.strings}:
            lines += [
                "| Returns | Meaning |",
                "|---|---|",
                *(f"| `{name}` | {label} |" for name, label in returned.items()),
                "",
            ]
    return "\n".join(lines)
