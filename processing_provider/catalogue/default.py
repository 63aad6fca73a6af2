"""The group Denoise."""

from ...algorithms.denoise import Denoise
from ...algorithms.destripe import Destripe
from ..branding import tr
from ..declaration import RANK, Declaration, Setting

LINE_NUMBERS = {"STRIPED_BANDS": tr("Bands with stripes"), "DEAD_LINES": tr("Dead lines")}
NOISE_NUMBERS = {**RANK, "SIGMA": tr("Noise sigma in the median band"), **LINE_NUMBERS}

DECLARATIONS = (
    Declaration(
        "denoise",
        Denoise,
        "denoise",
        tr("Denoise (automatic)"),
        tr(
            "Works out the cube's noise and removes it, with nothing to set. It handles noise that varies by band, "
            "is shared between bands or grows with the signal, and stripes, dead lines and impulses. The log says "
            "what it found. Rare materials keep their spectra, unless a feature is too weak to tell from noise in "
            "one pixel, such as a faint gas plume."
        ),
        assumes=tr("The scene has fewer spectral components than bands. Stripes follow the raster's rows or columns."),
        tags=tr("automatic,default,stripes,impulse,dead lines,clean,restore,MNF,EnMAP,PRISMA,AVIRIS"),
        settings={
            "strength": Setting(
                tr("Strength"),
                tr("1 removes the noise that was found, and 0.5 half of it. 2 takes its sigma to be double."),
            ),
            "remove_stripes": Setting(
                tr("Remove stripes and dead lines"),
                tr("Off, they get no treatment of their own: faint ones still go with the random noise."),
            ),
            "remove_impulses": Setting(
                tr("Remove impulses"),
                tr("Spikes in lone bands. Turn it off where one-band features are real, such as emission lines."),
            ),
            "fill_gaps": Setting(
                tr("Fill the missing bands of partly observed pixels"),
                tr("They are estimated from the bands that the pixel has. The noise layer keeps the gaps."),
                advanced=True,
            ),
        },
        numbers=NOISE_NUMBERS,
    ),
    Declaration(
        "destripe",
        Destripe,
        "denoise",
        tr("Remove stripes and dead lines"),
        tr(
            "Removes stripes and dead lines, and leaves all else as it is. Stripes must follow the raster's rows or "
            "columns, so run it before orthorectification."
        ),
        assumes=tr(
            "A stripe is an offset along a whole line that differs from band to band. A line that stands out alike "
            "in all bands looks like a road, and stays."
        ),
        tags=tr("destripe,stripes,striping,dead lines,columns,pushbroom,banding"),
        numbers=LINE_NUMBERS,
    ),
)
