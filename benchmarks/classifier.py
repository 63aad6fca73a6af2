"""One fixed classifier: kernel ridge regression on one-hot labels, with an RBF kernel on standardised bands."""

import numpy as np
from scipy import linalg

# The same for every cube, so that a change of accuracy is the denoiser's doing.
RIDGE = 0.01
TRAINING_SHARE = 0.1


def rbf_kernel(first, second):
    """Between rows. Its width is the usual one for standardised features: gamma is one over their number."""
    distances = np.add.outer(np.square(first).sum(1), np.square(second).sum(1)) - 2 * first @ second.T
    return np.exp(-distances / first.shape[1])


def predict(known, labels, unknown):
    """The class of each spectrum in `unknown`, learnt from those in `known`. Both have a row per pixel."""
    classes = np.unique(labels)
    one_hot = np.equal.outer(labels, classes).astype(float)
    weights = linalg.solve(rbf_kernel(known, known) + RIDGE * np.eye(len(known)), one_hot, assume_a="pos")
    return classes[(rbf_kernel(unknown, known) @ weights).argmax(1)]


def training_pixels(labels, rng):
    """A mask of the same share of each class, and at least one pixel of it."""
    chosen = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        chosen[rng.choice(members, max(1, round(TRAINING_SHARE * len(members))), replace=False)] = True
    return chosen


def accuracies(cube, label_image, splits=5):
    """For each seeded split, the share of the other labelled pixels that get their class. Label 0 means none."""
    labels, spectra = label_image[label_image > 0], cube[:, label_image > 0].T.astype(float)
    spread = spectra.std(0)
    spectra = (spectra - spectra.mean(0)) / np.where(spread > 0, spread, 1)
    masks = (training_pixels(labels, np.random.default_rng(seed)) for seed in range(splits))
    return np.array([np.mean(predict(spectra[mask], labels[mask], spectra[~mask]) == labels[~mask]) for mask in masks])
