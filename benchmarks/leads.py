"""By how much `denoise` leads its peers. The peers' ranks are chosen with the truth; `denoise` is told nothing."""

import numpy as np
import products
import quality
from cubes import normalised, print_table, scenes_in
from products import mpsnr

import hsi_denoise as hsi

# FastHyDe is also told the kind of noise, where it has a model for it besides its default.
NOISE_MODELS = {"White 0.04": "iid", "White 0.1": "iid", "Poisson": "poisson"}


def best_rank(truth, noisy, components):
    """How many of the `components` of `noisy` to keep for the highest MPSNR. Each argument has a column per pixel.

    Components are centred and uncorrelated, so each changes a band's squared error by an amount of its own.
    """
    mean = noisy.mean(1, keepdims=True)
    units = components / np.linalg.norm(components, axis=1, keepdims=True)
    wanted, kept = (truth - mean) @ units.T, (noisy - mean) @ units.T
    errors = np.square(truth - mean).sum(1, keepdims=True) + np.cumsum((kept - wanted) ** 2 - wanted**2, axis=1)
    return int(np.log(errors).mean(0).argmin()) + 1


def valid_spectra(*cubes):
    valid = np.isfinite(cubes[0]).all(0)
    return [cube[:, valid].astype(float) for cube in cubes]


def best_pca_rank(truth, noisy):
    truth, noisy = valid_spectra(truth, noisy)
    centred = noisy - noisy.mean(1, keepdims=True)
    axes = np.linalg.svd(centred @ centred.T, hermitian=True)[0]
    return best_rank(truth, noisy, axes.T @ centred)


def best_spectral_python_mnf(truth, noisy):
    """With shift-difference noise, as in the speed yardstick. It cannot take gaps."""
    import spectral

    image = np.moveaxis(noisy, 0, -1).astype(float)
    transform = spectral.mnf(spectral.calc_stats(image), spectral.noise_from_diffs(image))
    components = transform.reduce(image, num=len(noisy)).real.reshape(-1, len(noisy)).T
    rank = best_rank(*valid_spectra(truth, noisy), components)
    return np.moveaxis(transform.denoise(image, num=rank).real, -1, 0)


def own_peers(truth, noisy, noise_model="band_dependent"):
    """The scores of `pca` and `fasthyde`. The second gets the better of its own rank and one more than PCA's best."""

    def score(method):
        return mpsnr(truth, hsi.denoise_array(noisy, method).signal)

    rank = best_pca_rank(truth, noisy)
    guided = hsi.FastHyDe(noise_model, components=min(rank + 1, len(noisy)), denoiser="bm3d")
    own = hsi.FastHyDe(noise_model, denoiser="bm3d", as_published=True)
    return [score(hsi.PCA(rank)), max(score(guided), score(own))]


def print_leads(folder, cases, peer_names, trial):
    """`trial(case, clean, scene_number)` gives the truth, the noisy cube and the peers' scores."""
    scenes = [normalised(scene) for scene in scenes_in(folder)]

    def scores(case, clean, number):
        truth, noisy, peer_scores = trial(case, clean, number)
        return mpsnr(truth, noisy), mpsnr(truth, hsi.denoise_array(noisy).signal), *peer_scores

    def row(case):
        by_scene = np.array([scores(case, clean, number) for number, clean in enumerate(scenes)])
        # Against whichever peer is best on each scene.
        leads = by_scene[:, 1] - by_scene[:, 2:].max(1)
        return [case, *(f"{score:.1f}" for score in by_scene.mean(0)), f"{leads.mean():+.2f}", f"{leads.min():+.2f}"]

    print_table(["Mean MPSNR (dB)", "Noisy", "`denoise`", *peer_names, "Mean lead", "Smallest lead"], map(row, cases))


def delivered(folder):
    def trial(case, clean, number):
        truth, noisy = products.CASES[case](clean, np.random.default_rng(number))
        return truth, noisy, own_peers(truth, noisy)

    print_leads(folder, products.CASES, ["`pca`", "`fasthyde`"], trial)


def peers(folder):
    def trial(case, clean, _number):
        noisy = quality.signal_of(clean, quality.CASES[case])
        ours = own_peers(clean, noisy, NOISE_MODELS.get(case, "band_dependent"))
        return clean, noisy, [*ours, mpsnr(clean, best_spectral_python_mnf(clean, noisy))]

    print_leads(folder, quality.CASES, ["`pca`", "`fasthyde`", "Spectral Python MNF"], trial)
