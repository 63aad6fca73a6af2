"""How well the methods denoise: one table of all by noise case, and each paper's own experiment."""

import numpy as np
from cubes import dobsp_simulation, normalised, print_table, scenes_in, variance_snr
from products import mpsnr

import hsi_denoise as hsi
from hsi_denoise.algorithms.assess.addnoise import AddNoise
from hsi_denoise.processing_provider.catalogue import DENOISERS

CASES = {
    "White 0.04": AddNoise("white", sigma=0.04),
    "White 0.1": AddNoise("white", sigma=0.1),
    "Per band": AddNoise("per_band", sigma=0.06),
    "Poisson": AddNoise("poisson", snr=15),
    "Correlated": AddNoise("correlated", sigma=0.05),
    "Mixed": AddNoise("per_band", sigma=0.05, stripes=0.3, dead_lines=0.1, impulses=0.2),
}


def snr(clean, estimate):
    return 10 * np.log10((clean.astype(float) ** 2).sum() / ((clean - estimate).astype(float) ** 2).sum())


def signal_of(cube, method):
    return cube if method is None else hsi.denoise_array(cube, method).signal


def table(folder):
    scenes = [normalised(scene) for scene in scenes_in(folder)]
    noisy = [[signal_of(scene, noise) for scene in scenes] for noise in CASES.values()]

    def row(name, method):
        scores = [np.mean([mpsnr(a, signal_of(b, method)) for a, b in zip(scenes, cubes)]) for cubes in noisy]
        return [name, *(f"{score:.1f}" for score in scores)]

    methods = {"The noisy input": None, **{f"`{declared.id}`": declared.options() for declared in DENOISERS}}
    del methods["`polish`"]  # It removes no noise.
    print_table(["Mean MPSNR (dB)", *CASES], (row(*item) for item in methods.items()))


def experiment(title, scenes, corrupt, score, methods):
    """`methods` holds, by name, a method and the paper's figure for it."""
    noisy = [corrupt(scene) for scene in scenes]
    print_table(
        [title, "Paper", "Ours"],
        (
            [name, figure, f"{np.mean([score(a, signal_of(b, method)) for a, b in zip(scenes, noisy)]):.2f}"]
            for name, (method, figure) in methods.items()
        ),
    )


def gaussian(sigma_of):
    def corrupt(scene):
        rng = np.random.default_rng(0)
        return scene + np.reshape(sigma_of(scene, rng), (-1, 1, 1)) * rng.standard_normal(scene.shape, np.float32)

    return corrupt


def papers(folder, minerals):
    stored = scenes_in(folder)
    fasthyde_paper([normalised(scene) for scene in stored])
    clean, noisy = dobsp_simulation(minerals)
    methods = {
        "Noisy": (None, "20"),
        "`dobsp`": (hsi.DOBSP(as_published=True), "34.24"),
        "`pca`": (hsi.PCA(4), "20.11"),
        "`sbsr`": (hsi.SBSR(4), "20.00"),
    }
    experiment("DOBSP's simulation, SNR", [clean], lambda _: noisy, variance_snr, methods)
    angle = hsi.denoise_array(noisy, hsi.DOBSP(as_published=True)).decisions["SUBSPACE_ANGLE"]
    print(f"Subspace angle: {angle:.2f} (paper: 0.34)\n")
    spline_paper(stored)
    methods = {
        "Noisy": (None, "27.78"),
        "`mlrwavelet`": (hsi.MLRWavelet(as_published=True), "36.9 to 40.4"),
        "`curveletmlr`": (hsi.CurveletMLR(as_published=True), "37.1 to 41.0"),
    }
    experiment(
        "Both regression papers, SNR",
        stored,
        lambda scene: signal_of(scene, AddNoise("proportional", snr=27.78)),
        snr,
        methods,
    )
    fasthyde_baselines(normalised(min(stored, key=np.size)))


def fasthyde_paper(scenes):
    for title, corrupt, noise_model, noisy, figure in [
        ("case 1, sigma 0.02", gaussian(lambda *_: 0.02), "iid", "33.98", "46.26"),
        ("case 1, sigma 0.04", gaussian(lambda *_: 0.04), "iid", "27.96", "42.73"),
        ("case 1, sigma 0.1", gaussian(lambda *_: 0.1), "iid", "20.00", "38.05"),
        # The paper's U(0, 1) cannot give its noisy figure; sigmas from U(0, 0.1) do.
        ("case 2", gaussian(lambda scene, rng: rng.uniform(0, 0.1, len(scene))), "band_dependent", "28.18", "45.46"),
        ("case 3", lambda scene: signal_of(scene, CASES["Poisson"]), "poisson", "28.17", "41.83"),
    ]:
        methods = {
            "Noisy": (None, noisy),
            "`fasthyde`": (hsi.FastHyDe(noise_model, denoiser="bm3d", as_published=True), figure),
        }
        experiment(f"FastHyDe {title}, MPSNR", scenes, corrupt, mpsnr, methods)


def fasthyde_baselines(scene):
    """On one scene only, as BM4D takes minutes for each."""
    methods = {
        "BM3D": (hsi.BlockMatching("bm3d", as_published=True), "28.31"),
        "BM4D": (hsi.BlockMatching("bm4d", as_published=True), "38.34"),
        "PCA and BM4D": (hsi.BlockMatching("pca_bm4d", as_published=True), "40.88"),
        "`fasthyde`": (hsi.FastHyDe("iid", denoiser="bm3d", as_published=True), "42.73"),
    }
    experiment("FastHyDe's baselines, sigma 0.04, MPSNR", [scene], gaussian(lambda *_: 0.04), mpsnr, methods)


def spline_paper(scenes):
    """Its Beltsville experiment: each band's sigma is 3% of its maximum."""
    methods = {"Noisy": (None, "21.36")}
    for domain, figure in ("none", "28.36"), ("dwt", "32.71"), ("redundant", "33.71"):
        methods[f"`waveletspline`, {domain}"] = hsi.WaveletSpline(domain, as_published=True), figure
    methods["`waveletspline`, redundant, no weights"] = (
        hsi.WaveletSpline(noise_weights=False, as_published=True),
        "not given",
    )
    experiment("The spline paper, SNR", scenes, gaussian(lambda scene, _: 0.03 * scene.max((1, 2))), snr, methods)
