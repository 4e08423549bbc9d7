"""phaser on a thick electron scan, with the true defocus and weights that were tuned on it by trial.

Its arguments are the scan, the number of slices, the most passes, and a folder for each pass's phase.
"""

import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pane
from phaser.execute import execute_plan
from phaser.observer import Observer
from phaser.plan import ReconsPlan

ANGSTROM_M = 1e-10


class Saver(Observer):
    def __init__(self, folder: Path) -> None:
        self._folder, self._saving_s = folder, 0.0

    def update_iteration(self, state, i, n, errors) -> None:
        slices, now = np.asarray(state.object.data), time.time()
        grid, first = state.object.sampling, np.asarray(state.scan.data).reshape(-1, 2)[0]
        np.savez(
            self._folder / f"{i:03}.npz",
            phase=slices,
            pixel_m=np.asarray(grid.sampling) * ANGSTROM_M,
            origin_m=(np.asarray(grid.corner) - first) * ANGSTROM_M,
            ended_s=now - self._saving_s,
        )
        self._saving_s += time.time() - now


def plan(path: Path, slices: int, passes: int) -> dict:
    with h5py.File(path) as file:
        known, shape = dict(file.attrs), file["data"].shape[:2]
    semi_angle_mrad = 1e3 * known["semi_angle_rad"]
    layers = {"n": slices, "total_thickness": known["thickness_m"] / ANGSTROM_M}
    engine = {
        "type": "gradient",
        "niter": passes,
        "grouping": 16,
        "bwlim_frac": 1.0,
        "noise_model": {"type": "poisson", "eps": 2.0},
        "solvers": {
            "object": {"type": "adam", "learning_rate": 0.01, "nesterov": True},
            "probe": {"type": "adam", "learning_rate": 0.1, "nesterov": True},
        },
        "regularizers": [
            {"type": name, "cost": cost}
            for name, cost in (("obj_l2", 0.4), ("obj_tikh", 0.2), ("layers_tikh", 500.0))
        ],
        "group_constraints": [{"type": "clamp_object_amplitude", "amplitude": 1.0}],
        "iter_constraints": [{"type": "limit_probe_support", "max_angle": semi_angle_mrad + 1.5}],
        "update_probe": {"after": 5},
    }
    return {
        "name": "thick",
        "backend": "jax",
        "raw_data": {
            "type": "manual",
            "path": str(path),
            "key": "data",
            "diff_step": 1e3 * known["angular_pixel_rad"],
            "kv": known["voltage_V"] / 1e3,
            "adu": 1.0,
        },
        "init": {
            "probe": {
                "type": "focused",
                "conv_angle": semi_angle_mrad,
                "defocus": known["defocus_m"] / ANGSTROM_M,
            },
            "scan": {"type": "raster", "shape": shape, "step_size": known["step_m"] / ANGSTROM_M},
        },
        "slices": layers,
        "engines": [engine],
    }


if __name__ == "__main__":
    settings = plan(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
    execute_plan(pane.convert(settings, ReconsPlan), seed=0, override_observers=Saver(Path(sys.argv[4])))
