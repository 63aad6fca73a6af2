"""The yardstick: load, MNF with shift-difference noise and 15 components, save. Arguments: two .hdr files."""

import sys

import spectral

cube = spectral.open_image(sys.argv[1]).load()
transform = spectral.mnf(spectral.calc_stats(cube), spectral.noise_from_diffs(cube))
spectral.envi.save_image(sys.argv[2], transform.denoise(cube, num=15), dtype="float32")
