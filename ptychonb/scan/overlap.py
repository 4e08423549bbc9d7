"""Whether a scan's frames overlap as ptychography needs. If not, a unit or the geometry is usually wrong."""

from collections.abc import Iterator

import numpy as np

from .scan import Scan


def step_px(scan: Scan) -> float:
    """The median distance to the nearest other position, over some frames. Infinite if there is none."""
    points = (scan.positions_m / scan.pixel_size_m).ravel().view(complex)
    count, nearest_px = min(len(points), max(9, 2_000_000 // len(points)), 201), []
    for point in points[np.linspace(0, len(points) - 1, count).astype(int)]:
        distances_px = np.abs(points - point)
        nearest_px.append(distances_px.min(where=distances_px > 0, initial=np.inf))
    return float(sorted(nearest_px)[count // 2])


def widest_probe_px(scan: Scan) -> float:
    """The widest that the probe can be: the window's shorter side, or a Fourier scan's pupil."""
    if aperture := scan.geometry.numerical_aperture:
        return 2 * aperture / scan.pixel_size_m.max()
    return min(scan.frame_shape)


def overlap_warnings(scan: Scan) -> Iterator[str]:
    if (np.ptp(scan.positions_m, axis=0) < scan.pixel_size_m).all():
        is_plane = scan.geometry.propagation == "near" and not scan.geometry.focus_distance_m
        doubt = ", and does a cone beam need --focus-distance" if is_plane else ""
        yield f"the whole scan lies within one pixel: are the positions in the right unit{doubt}?"
    if np.inf > step_px(scan) > 0.5 * widest_probe_px(scan):
        yield "frames overlap by less than half: check the geometry, the positions' unit and --near-field"
