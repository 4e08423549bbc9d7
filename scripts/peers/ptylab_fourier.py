"""PtyLab on a Fourier ptychography file, for bench/fourier_field.py: FILE PASSES."""

import sys
import time

import numpy as np
import PtyLab

path, passes = sys.argv[1], int(sys.argv[2])
data, model, params, _, engine, _ = PtyLab.easyInitialize(path, PtyLab.Engines.qNewton, "FPM", True)
params.gpuSwitch, engine.numIterations = False, passes
started = time.perf_counter()
for _ in engine.reconstruct() or ():
    pass
seconds = time.perf_counter() - started

# By the package's own definition, with the best factor on the model.
spectrum, pupil, side = model.object.squeeze(), model.probe.squeeze(), model.Np
windows = np.array([spectrum[row : row + side, col : col + side] for row, col in model.positions])
found = np.abs(np.fft.fftshift(np.fft.fft2(windows * pupil), (1, 2)))
measured = np.sqrt(data.ptychogram, dtype=float)
misfit = 1 - (found * measured).sum() ** 2 / ((found**2).sum() * (measured**2).sum())
print(f"PtyLab qNewton: {passes} passes in {seconds:.1f} s, misfit {misfit:.4f}")
