"""The group Denoise."""

from ...algorithms.methods.denoise import UNCERTAINTY, Denoise
from ...algorithms.methods.destripe import Destripe
from ..framework.branding import tr
from ..framework.declaration import RANK, Declaration, ExtraLayer, Setting

LINE_NUMBERS = {
    "STRIPED_BANDS": tr("Bands with stripes"),
    "STRIPE_ANGLE": tr("Angle of the strongest stripes (degrees clockwise from the columns)"),
    "DEAD_LINES": tr("Dead lines"),
}
NOISE_NUMBERS = {**RANK, "SIGMA": tr("Noise sigma in the median band"), **LINE_NUMBERS}

DECLARATIONS = (
    Declaration(
        "denoise",
        Denoise,
        "denoise",
        tr("Denoise (automatic)"),
        tr(
            "Works out the cube's noise and removes it, with nothing to set. It handles noise that varies by band or "
            "across the scene, grows with the signal, or is shared between bands or pixels, as in map-projected "
            "products; stripes at any angle, streaks, flicker, ripple, dead lines and impulses. The log says what it "
            "found. A last step gives back whatever was removed that does not look like noise, so rare materials and "
            "faint patches, such as plumes, are kept."
        ),
        assumes=tr("The scene has fewer spectral components than bands."),
        tags=tr("automatic,default,stripes,streaks,ripple,impulse,dead lines,clean,restore,MNF,EnMAP,PRISMA,AVIRIS"),
        settings={
            "strength": Setting(
                tr("Strength"),
                tr("1 removes the noise that was found, and 0.5 half of it. 2 treats it as twice as strong."),
            ),
            "remove_stripes": Setting(
                tr("Remove stripes and dead lines"),
                tr("Also streaks, flicker and ripple. Off, only faint ones go, along with the random noise."),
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
        extra_layers={
            UNCERTAINTY: ExtraLayer(
                tr("Uncertainty"),
                tr("The standard error of each sample of the signal. About 19 errors in 20 lie within twice it."),
                is_signed=False,
            )
        },
    ),
    Declaration(
        "destripe",
        Destripe,
        "denoise",
        tr("Remove stripes and dead lines"),
        tr(
            "Removes stripes at any angle, streaks, flicker, ripple and dead lines, and leaves the random noise. It "
            "works before or after orthorectification, and follows the sway of a drone or an aircraft."
        ),
        assumes=tr(
            "A sensor's stripes are narrow, run the whole length of the raster, and do not show in the bands of other "
            "detectors. Lines that may be roads or crop rows stay, and the log gives their direction."
        ),
        tags=tr("destripe,stripes,striping,streaks,flicker,ripple,dead lines,columns,pushbroom,banding"),
        settings={
            "angle": Setting(
                tr("Direction of the stripes (degrees clockwise from the columns)"),
                tr(
                    "Leave it empty to have the direction found. If you enter one, patterns in that direction are "
                    "removed even where they could be roads or crop rows. Columns are 0 and rows are 90."
                ),
            )
        },
        numbers=LINE_NUMBERS,
    ),
)
