"""The spectral start of Valzania, Dong and Gigan (arXiv:2007.14139): power iterations on Z = S^H T(y) S."""

from collections.abc import Callable, Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from ..kernels import detector
from ..kernels.arrays import blank
from ..kernels.jit import kernel
from ..kernels.packs.arithmetic import LANES, dot, largest, maximum, sqrt, total, zeros
from ..kernels.packs.memory import load, store
from ..model.estimate import Estimate, Fit
from ..model.operator import Operator
from ..model.preconditioners import LEAST_LIGHT, illumination, probe_preconditioner
from ..model.sweep import Accumulate, Rule, Sweep
from ..scan.frames import BLOCK_BYTES, ArrayFrames
from ..scan.measurements import Measurements
from .empty_frame import EmptyFrame

PREPROCESSING = {
    "optimal": detector.OPTIMAL,
    "linear": detector.LINEAR,
    "threshold": detector.THRESHOLD,
    "sqrt": detector.SQUARE_ROOT,
}
WORTHWHILE = 0.01
"""Go on while a pass lowers the misfit by this fraction."""
LEAST_REFERENCE = 1e-4
"""The share of the reference's peak intensity that amplitude correction adds, for unlit pixels."""


@dataclass(frozen=True)
class Spectral:
    """The variants of the method. docs/spectral.md describes each."""

    published: bool = False
    preprocessing: str | Callable[[np.ndarray], np.ndarray] = "optimal"
    beta: float = 0.5
    quantile: float = 0.8
    shift: float = 0.4
    batch: int | None = None
    amplitude_correction: bool = False
    self_calibrate: bool = False

    @property
    def passes_per_iteration(self) -> int:
        return 1 + self.amplitude_correction + self.self_calibrate


def spectral_start(
    operator: Operator,
    estimate: Estimate,
    method: Spectral,
    rng: np.random.Generator,
    most: int,
    exactly: bool = False,
) -> Iterator[Fit]:
    """Make up to `most` power iterations, and yield the fit of each pass.

    The estimate is left with the iterate that fits best, which may be the start; or with `exactly`, the last.
    """
    reference = deepcopy(estimate) if method.amplitude_correction else None
    reference_rng = deepcopy(rng)  # the same mini-batches
    iterate = _power_iteration(operator, method, rng)
    best, best_misfit, best_count = estimate.object, np.inf, 0
    for count in range(most + 1):
        # A pass measures the misfit of the iterate that it starts from for free. The last is only measured.
        x = estimate.object
        fit = iterate(estimate) if count < most else operator.sweep(estimate)
        done = count == most or not (exactly or fit.best_misfit < (1 - WORTHWHILE) * best_misfit)
        if exactly or fit.best_misfit < best_misfit:
            best, best_misfit, best_count = x * fit.best_factor, fit.best_misfit, count
        if done:
            estimate.object = best
        if count < most:
            yield fit
        if done:
            break
        if method.self_calibrate:
            yield _refine_probe(operator, estimate)

    if reference is not None and best_count:
        with closing(_without_object(operator, estimate)) as data:
            empty = operator.on(data)
            iterate, reference.probe = _power_iteration(empty, method, reference_rng), estimate.probe
            for count in range(1, best_count + 1):
                iterate(reference)
                if count == best_count:
                    intensity = np.abs(reference.object) ** 2
                    estimate.object *= reference.object.conj() / (
                        intensity + LEAST_REFERENCE * intensity.max() + 1e-30
                    )
                    fit = operator.sweep(estimate)
                    estimate.object *= fit.best_factor
                yield fit


def _preprocessing(operator: Operator, method: Spectral) -> Rule:
    """The detector's rule that applies T(y)."""
    if callable(method.preprocessing):
        return Rule(detector.WEIGHTS, weights=method.preprocessing)
    kind, data = PREPROCESSING[method.preprocessing], operator.data
    if kind == detector.THRESHOLD:
        return Rule(kind, levels=data.quantiles(method.quantile))
    return Rule(kind, method.beta, data.statistics.frame_means)


def _power_iteration(
    operator: Operator, method: Spectral, rng: np.random.Generator
) -> Callable[[Estimate], Fit]:
    """A function that makes one pass, and gives the estimate a new object."""
    rule, count, light = _preprocessing(operator, method), len(operator.scan), None

    def iterate(estimate: Estimate) -> Fit:
        nonlocal light
        # The user's weights take the frames' place, and mini-batches move the iterate: measure first.
        fit = operator.sweep(estimate) if callable(method.preprocessing) or method.batch else None
        for batch in (
            np.array_split(rng.permutation(count), -(-count // method.batch)) if method.batch else [None]
        ):
            z = blank(estimate.object.shape, operator.dtype)
            batch_fit = operator.sweep(estimate, Sweep(rule, Accumulate(z), order=batch))
            if light is None or method.batch or method.self_calibrate:
                light = illumination(operator, estimate, batch)
            estimate.object = _next_iterate(operator, method, estimate.object, z, light)
        return fit or batch_fit

    return iterate


def _next_iterate(
    operator: Operator, method: Spectral, x: np.ndarray, z: np.ndarray, light: np.ndarray
) -> np.ndarray:
    """The next object, from the present x, z = Z x and the illumination D.

    As published, the iterates drift to the best-lit pixels, so we divide by D. Keeping only the phase then
    makes each iterate a candidate object, and the shift keeps dim pixels from flipping sign.
    """
    if not method.published and operator.pupil is None:
        _keep_phase(z, x, light, method.shift)
        return z
    if not z.any():
        return x
    if method.published:
        z = z / light.max() + method.shift * x
        return z / np.abs(z).max()
    z /= light + LEAST_LIGHT * light.max()  # a spectrum's modulus is anything but flat
    return z / np.abs(z).max() + method.shift * x / np.abs(x).max()


@kernel
def _keep_phase(z: np.ndarray, x: np.ndarray, light: np.ndarray, shift: float) -> None:
    """z = phase(z / D + shift x), with z / D scaled to a mean modulus of 1, as x has."""
    (rows, cols), peak, all_light, lit_modulus = z.shape, zeros(light), 0.0, 1e-30
    for row in range(rows):
        for col in range(0, cols, LANES):
            peak = maximum(load(light, (row, col)), peak)
    least = LEAST_LIGHT * largest(peak)
    for row in range(rows):
        row_light = row_modulus = zeros(light)
        for col in range(0, cols, LANES):
            d = load(light, (row, col))
            ratio = load(z, (row, col)) * (1 / (d + least))
            store(z, (row, col), ratio)
            row_light, row_modulus = row_light + d, row_modulus + d * sqrt(dot(ratio, ratio))
        all_light, lit_modulus = all_light + total(row_light), lit_modulus + total(row_modulus)
    scale = min(all_light / lit_modulus, 1e30)
    for row in range(rows):
        for col in range(0, cols, LANES):
            # An unlit pixel keeps its phase even without a shift.
            blend = load(z, (row, col)) * scale + load(x, (row, col)) * max(shift, 1e-12)
            store(z, (row, col), blend * (1 / sqrt(dot(blend, blend) + 1e-36)))


def _refine_probe(operator: Operator, estimate: Estimate) -> Fit:
    """A gradient step on the probe alone, which keeps its power: the iterate's scale is arbitrary."""
    norm, gradient = estimate.probe_norm, np.zeros_like(estimate.probe)
    scaled = replace(estimate, object=estimate.object * operator.sweep(estimate).best_factor)
    fit = operator.sweep(scaled, Sweep(probe=Accumulate(gradient)))
    estimate.probe -= gradient * probe_preconditioner(operator, scaled)
    estimate.normalise_probe(norm)
    return fit


def _without_object(operator: Operator, estimate: Estimate) -> Measurements:
    """The same scan with nothing in the beam. All its frames are alike, so one is stored."""
    scan, frame = operator.scan, EmptyFrame(operator, estimate.probe).intensity
    if estimate.background.size:  # the sweep takes it off again
        frame = frame + estimate.background
    frames = ArrayFrames(np.broadcast_to(frame.astype(np.float32), scan.frames.shape))
    memory_bytes = max(BLOCK_BYTES, operator.threads.count * frames.frame_bytes)
    return Measurements(replace(scan, frames=frames), memory_bytes, operator.comm)
