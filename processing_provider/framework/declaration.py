"""How an algorithm presents itself. Types, defaults and ranges come from its method's options."""

from __future__ import annotations

from dataclasses import dataclass, field

from ...algorithms.core.method import Options
from .branding import tr

GROUPS = {
    "denoise": tr("Denoise"),
    "published": tr("Published methods"),
    "classic": tr("Classic methods"),
    "assess": tr("Assess"),
    "prepare": tr("Prepare and transform"),
    "surveys": tr("Surveys"),
}


@dataclass(frozen=True)
class Setting:
    """The words for one option."""

    label: str
    help: str
    advanced: bool = False
    choices: tuple[str, ...] = ()
    """Labels, in the order of the option's choices."""
    is_newer: bool = False
    """Whether a released model may lack this switch, which must then be optional."""


@dataclass(frozen=True)
class ExtraLayer:
    """A further raster output, which the method's model provides under the same name."""

    label: str
    help: str
    is_labels: bool = False
    is_signed: bool = True
    """Whether its values lie around zero, as noise does."""


@dataclass(frozen=True)
class Declaration:
    id: str
    options: type[Options]
    group: str
    title: str
    summary: str
    assumes: str = ""
    departures: str = ""
    citation: str = ""
    tags: str = ""
    settings: dict[str, Setting] = field(default_factory=dict)
    """By option name. The parameter has that name in capitals."""
    numbers: dict[str, str] = field(default_factory=dict)
    """The labels of the numeric outputs, by name."""
    strings: dict[str, str] = field(default_factory=dict)
    extra_layers: dict[str, ExtraLayer] = field(default_factory=dict)
    has_eigenvalues: bool = False
    """Whether it offers them as a table."""
    has_correction: bool = False
    """Likewise, for the gains and offsets of polishing."""

    @property
    def short_title(self) -> str:
        """For the names of layers."""
        return self.title.partition(" (")[0]


RANK = {"COMPONENTS": tr("Components kept")}
AUTOMATIC_RANK = Setting(
    tr("Components to keep (automatic if not set)"),
    tr(
        "Keeping fewer components removes more noise, but also more real detail. If you leave this empty, the number "
        "is chosen to balance the two, and the log gives it."
    ),
)
NOISE_ADJUSTED = Setting(
    tr("Use noise-adjusted components"),
    tr("The components are then ordered by signal-to-noise ratio, as in MNF with the automatic noise estimate."),
    advanced=True,
)
AS_PUBLISHED = Setting(
    tr("Run the method as published"),
    tr(
        "Every band is then filtered. Otherwise, a band from which the method would remove more real detail than noise "
        "is left unchanged, and the log names it. A number of components, a window or a number of adjacent bands that "
        "you enter is always applied to every band."
    ),
    advanced=True,
    is_newer=True,
)
