"""What real noise costs an analyst: one classifier's accuracy on Indian Pines, raw and after each denoiser."""

import numpy as np
from classifier import accuracies
from cubes import print_table, varying_bands

import hsi_denoise as hsi
from hsi_denoise.processing_provider.catalogue import DENOISERS
from indian_pines import CREDIT, indian_pines, indian_pines_labels

SLOWEST = "blockmatching"


def classify(cache):
    cube, labels = varying_bands(indian_pines(cache)), np.load(indian_pines_labels(cache))
    refusals = []

    def row(name, method):
        try:
            signal = cube if method is None else hsi.denoise_array(cube, method).signal
        except hsi.DenoiseError as error:
            refusals.append(f"{name} refused: {error}")
            return [name, "refused", ""]
        percent = 100 * accuracies(signal, labels)
        return [name, f"{percent.mean():.1f}", f"{percent.min():.1f}-{percent.max():.1f}"]

    in_order = sorted(DENOISERS, key=lambda declared: declared.id == SLOWEST)
    methods = {"The raw cube": None, **{f"`{declared.id}`": declared.options() for declared in in_order}}
    print_table(["Overall accuracy (%)", "Mean", "Range over the splits"], (row(*item) for item in methods.items()))
    print(*refusals, f"The scene and its labels: {CREDIT}", sep="\n")
