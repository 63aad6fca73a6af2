"""How near the verdict's SNR is to the truth, and whether good results get a warning."""

import re

import numpy as np
import quality
from cubes import normalised, print_table, scenes_in

import hsi_denoise as hsi

METHODS = [hsi.Denoise(), hsi.PCA(), hsi.MNF()]


def verdicts(folder):
    """Each kind of noise on each scene. The ratio is of the SNR after, as the log states it, to the true one."""
    scenes, rows = [normalised(scene) for scene in scenes_in(folder)], []
    trials = [(scene, quality.signal_of(scene, noise)) for noise in quality.CASES.values() for scene in scenes]
    for method in METHODS:
        ratios, warned = [], 0
        for truth, noisy in trials:
            result = hsi.denoise_array(noisy, method)
            warned += any(line.startswith("Warning") for line in result.log)
            if stated := re.search(r"is about ([\d.,]+) after", " ".join(result.log)):
                snr = truth.mean((1, 2)) / np.sqrt(((result.signal - truth) ** 2).mean((1, 2)))
                ratios.append(float(stated[1].replace(",", "")) / np.median(snr))
        within = np.count_nonzero(np.abs(np.array(ratios) - 1) <= 0.25)
        rows.append(
            [f"`{method.id}`", len(trials), len(ratios), within, f"{min(ratios):.2f} to {max(ratios):.2f}", warned]
        )
    print_table(
        ["Method", "Runs", "With an SNR", "Within 25%", "Stated over true", "With a warning"],
        (map(str, row) for row in rows),
    )
