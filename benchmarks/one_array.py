"""Usage: one_array.py CUBE.npy SIGNAL.npy. Denoises in memory, in whichever Python runs it, and prints the seconds."""

import sys
import time

import numpy as np

import hsi_denoise as hsi

cube = np.load(sys.argv[1])
start = time.perf_counter()
signal = hsi.denoise_array(cube).signal
print(time.perf_counter() - start)
np.save(sys.argv[2], signal)
