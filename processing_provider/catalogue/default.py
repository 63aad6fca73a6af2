"""The group Denoise."""

from ...algorithms.core.method import UNCERTAINTY
from ...algorithms.methods.denoise import Denoise
from ...algorithms.methods.destripe import Destripe
from ...algorithms.methods.polish import Polish
from ..framework.branding import tr
from ..framework.declaration import RANK, Declaration, ExtraLayer, Setting

LINE_NUMBERS = {
    "STRIPED_BANDS": tr("Bands with stripes or ripple"),
    "STRIPE_ANGLE": tr("Angle of the main stripes (degrees clockwise from the columns)"),
    "DEAD_LINES": tr("Dead lines"),
}
NOISE_NUMBERS = {**RANK, "SIGMA": tr("Standard deviation of the noise in a typical band"), **LINE_NUMBERS}

DECLARATIONS = (
    Declaration(
        "denoise",
        Denoise,
        "denoise",
        tr("Denoise (automatic)"),
        tr(
            "Measures the cube's noise and removes it. The default settings suit most cubes. It removes random noise, "
            "stripes at any angle, dead lines and spikes, before or after orthorectification. It then checks what it "
            "removed, and puts back anything that does not look like noise, such as a rare material or a faint plume. "
            "A little of the noise stays too, so that matched filters and plot means work on the result. The "
            "log says what was found, and warns you if the result may be worse than the input."
        ),
        assumes=tr("The bands resemble each other, so that fewer components than bands describe the signal."),
        tags=tr("automatic,default,stripes,streaks,ripple,impulse,dead lines,clean,restore,MNF,EnMAP,PRISMA,AVIRIS"),
        settings={
            "strength": Setting(
                tr("Strength"),
                tr(
                    "At 1, the filter is set for the measured noise level. At 0.5, each value is changed only half as "
                    "much. At 2, the noise is taken to be twice as strong, which smooths more and can remove real "
                    "detail."
                ),
            ),
            "remove_stripes": Setting(
                tr("Remove stripes and dead lines"),
                tr(
                    "This also covers streaks (a few lines that are dark or bright in all bands), flicker (brightness "
                    "that varies from line to line) and ripple (evenly spaced waves). If it is off, stripes are not "
                    "searched for. Very faint ones may still be removed with the random noise."
                ),
            ),
            "remove_impulses": Setting(
                tr("Remove spikes (impulses)"),
                tr(
                    "A spike is a pixel that is far too bright or too dark in a single band. An emission line also "
                    "shows in the adjacent bands, and is kept."
                ),
                advanced=True,
            ),
            "fill_gaps": Setting(
                tr("Fill in pixels that are nodata in some bands only"),
                tr(
                    "The missing values are estimated from the pixel's other bands. They stay nodata in the noise "
                    "layer."
                ),
                advanced=True,
            ),
            "polish": Setting(
                tr("Polish the spectra"),
                tr(
                    "Tick this for a reflectance with wavelengths. It also removes the spikes and teeth that "
                    "calibration and the atmospheric correction left in every spectrum, as Polish spectra does. It "
                    "changes the bands' means, and the noise layer then shows the scene."
                ),
                is_newer=True,
            ),
        },
        numbers=NOISE_NUMBERS,
        has_correction=True,
        extra_layers={
            UNCERTAINTY: ExtraLayer(
                tr("Uncertainty"),
                tr(
                    "The standard error of each denoised value. About 95% of the true values lie within two standard "
                    "errors of the result."
                ),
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
            "Removes stripes at any angle, dead lines, streaks, line-to-line flicker in brightness, and wave-like "
            "ripple, and leaves the random noise. It is the first step of Denoise (automatic). It works before or "
            "after orthorectification, and follows stripes that bend as a drone or an aircraft sways."
        ),
        assumes=tr(
            "Stripes are narrow and parallel. Those that affect many bands run the whole length of the raster. Lines "
            "that could be roads or crop rows are kept, and the log gives their direction."
        ),
        tags=tr("destripe,stripes,striping,streaks,flicker,ripple,dead lines,columns,pushbroom,banding"),
        settings={
            "angle": Setting(
                tr("Direction of the stripes (degrees clockwise from the columns)"),
                tr(
                    "Leave it empty to have the direction found. If you enter one, patterns in that direction are "
                    "removed even where they could be roads or crop rows. Enter 0 for vertical stripes and 90 for "
                    "horizontal ones."
                ),
            )
        },
        numbers=LINE_NUMBERS,
    ),
    Declaration(
        "polish",
        Polish,
        "denoise",
        tr("Polish spectra"),
        tr(
            "Removes the errors that all pixels of a reflectance share, and leaves the random noise. These are the "
            "spikes, notches and teeth from calibration and the atmospheric correction, including what smile and "
            "uneven water vapour make of them across the scene. Where two spectrometers overlap, it makes them agree. "
            "It does not smooth the spectra, so mineral absorptions keep their depth. To remove the noise in the same "
            "run, use Denoise (automatic) and tick Polish the spectra."
        ),
        assumes=tr(
            "The input is a surface reflectance with wavelengths, and at least 16 of its bands lie from 400 to "
            "2450 nm. A feature that looks like one of the atmosphere's, such as a gas plume's, is taken for an error."
        ),
        tags=tr("polish,polishing,EFFORT,smile,water vapour,calibration,spikes,residual,reflectance,EnMAP,PRISMA"),
        has_correction=True,
    ),
)
