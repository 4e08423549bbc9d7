"""Where an object is lit, what the data leave undetermined in it, and how far it is from a reference."""

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from ..errors import InputError
from ..model.illumination import illumination_map
from ..result import Result

LIT = 0.01
"""The share of the typical illumination down to which an object is worth showing."""
WELL_LIT = 0.4
"""The share of the peak illumination down to which an object is judged."""

_SAMPLES = 20_000  # pixels enough to estimate a slope or a level
_MOST_ALIGNMENT_STEPS = 12
_CLEARLY = 0.9  # a move of the image must leave at most this share of the error
_STALLED = 0.999  # an alignment step that leaves more than this share of the error is the last


def normalised_error(reference: np.ndarray, estimate: np.ndarray, region: np.ndarray | None = None) -> float:
    """sum|o - g psi|^2 / sum|o|^2 where `region` is True, with the best complex factor g."""
    if reference.shape != estimate.shape:
        raise InputError(f"the reference has shape {reference.shape} but the estimate has {estimate.shape}")
    if isinstance(region, np.ndarray) and region.shape == reference.shape:
        region = region.astype(bool)  # NumPy would take zeros and ones for the numbers of rows
    o, psi = (a[... if region is None else region].astype(complex).ravel() for a in (reference, estimate))
    if not o.any():
        raise InputError("the reference is zero all over the region to compare")
    factor = np.vdot(psi, o) / (np.vdot(psi, psi).real or 1)
    return float((np.linalg.norm(o - factor * psi) / np.linalg.norm(o)) ** 2)


def probe_illumination(probe: np.ndarray, positions_px: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The `illumination_map` of a stored probe, with windows moved inside the image."""
    intensity = (np.abs(probe) ** 2).reshape(-1, *probe.shape[-2:]).sum(axis=0, dtype=np.float32)
    inside_px = np.clip(positions_px, 0, np.subtract(shape, intensity.shape))
    return illumination_map(np.ascontiguousarray(intensity), np.ascontiguousarray(inside_px, float), shape)


def result_illumination(result: Result) -> np.ndarray:
    """The illumination of `result.object`. Fourier ptychography lights all of it evenly."""
    if result.geometry.propagation == "fourier":
        return np.ones(result.object.shape, np.float32)
    return probe_illumination(result.probe, result.positions_px, result.object.shape)


def typical(light: np.ndarray) -> float:
    """The illumination that half of the light exceeds. The peak would mislead where a scan dwells."""
    some = _sample(light)
    return _weighted_median(some, some)


def is_lit(light: np.ndarray, share: float = LIT) -> np.ndarray:
    """True where the illumination is at least this share of the typical one."""
    return light >= share * typical(light)


def lit_region(light: np.ndarray, share: float = LIT) -> tuple[slice, slice]:
    """The rows and columns that hold every pixel with this share of the typical illumination."""
    lit = is_lit(light, share)
    rows, cols = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)


def lit_object(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The lit region of the object without its phase ramp and offset, and the illumination there.

    The phase is zero in the corners that no light reached.
    """
    light = result_illumination(result)
    region = lit_region(light)
    return _flat_where_unlit(remove_ramp(result.object[region], light[region]), light[region]), light[region]


def lit_thumbnail(result: Result, side_px: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`lit_object` in block means, with at least `side_px` a side where it has them, and its shape in pixels.

    It makes no array of the object's size.
    """
    obj, is_even = result.object, result.geometry.propagation == "fourier"
    span_px = np.array(obj.shape) if is_even else np.ptp(result.positions_px, axis=0)
    height, width = block = np.maximum(span_px // side_px, 1).astype(int)
    if height == width == 1:
        level, light = lit_object(result)
        return level, light, np.array(level.shape)
    light = np.ones(obj.shape // block, np.float32)
    if not is_even:
        intensity = (np.abs(result.probe) ** 2).sum(axis=0)
        padding = [(0, -n % k) for n, k in zip(intensity.shape, block, strict=True)]
        beam = np.sqrt(_block_means(np.pad(intensity, padding), block))
        light = probe_illumination(beam, result.positions_px / block, light.shape)
    rows, cols = lit_region(light)
    obj = obj[rows.start * height : rows.stop * height, cols.start * width : cols.stop * width]
    light = light[rows, cols]
    # The ramp goes first, or a steep one would cancel within each block.
    down = _counter_ramp(obj[:, ::width], light.repeat(height, 0))
    across = _counter_ramp(obj[::height].T, light.T.repeat(width, 0))
    strips = (slice(row, row + height) for row in range(0, len(obj), height))
    level = np.concatenate([_block_means(obj[strip] * down[strip, None] * across, block) for strip in strips])
    return _flat_where_unlit(_without_offset(level, light), light), light, np.array(obj.shape)


def remove_ramp(obj: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The object without a linear phase, and with the offset at which its phase wraps least."""
    level = obj * _counter_ramp(obj, weights)[:, None]
    level *= _counter_ramp(obj.T, weights.T)
    return _without_offset(level, weights)


def with_ramp_of(reference: np.ndarray, obj: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The object with the phase ramp and offset that bring it closest to the reference."""
    difference = np.angle(remove_ramp(obj * reference.conj(), weights))
    return np.abs(obj) * np.exp(1j * (np.angle(reference) + difference))


def shift_px(obj: np.ndarray, reference: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The translation that takes the object onto the reference, whatever their ramps and offsets."""
    levelled = (remove_ramp(field, weights) for field in (obj, reference))
    moved, fixed = (fft2((field - np.average(field, weights=weights)) * weights) for field in levelled)
    cross, shape = fixed * moved.conj(), np.array(obj.shape)
    peak = (np.unravel_index(np.abs(ifft2(cross)).argmax(), obj.shape) + shape // 2) % shape - shape // 2
    fine = peak[:, None] + np.linspace(-0.6, 0.6, 61)
    down, across = (np.exp(2j * np.pi * np.outer(s, fftfreq(n))) for s, n in zip(fine, shape, strict=True))
    heights = np.abs(down.astype(cross.dtype) @ cross @ across.T.astype(cross.dtype))
    return fine[(0, 1), np.unravel_index(heights.argmax(), heights.shape)]


def error_against_truth(result: Result, object: np.ndarray, positions_px: np.ndarray) -> float:
    """The normalised error over the well-lit region, against a true object and the positions in its array.

    What no data can fix is removed first: the arrays' origins, a translation, a phase ramp and a complex
    factor. A mirrored or conjugated object counts as wrong.
    """
    if positions_px.shape != result.positions_px.shape:
        raise InputError(
            f"the truth has {len(positions_px)} positions, the result {len(result.positions_px)}"
        )
    light = result_illumination(result)
    region = light > WELL_LIT * light.max()
    origin_px = np.round(np.mean(positions_px - result.positions_px, axis=0)).astype(int)
    rows, cols = (start + np.arange(n) for start, n in zip(origin_px, region.shape, strict=True))
    truth = object.take(rows, 0, mode="clip").take(cols, 1, mode="clip").astype(complex)
    estimate = result.object.astype(complex)
    moved = np.roll(truth, np.round(shift_px(truth, estimate, region)).astype(int), (0, 1))
    # A featureless image has no correlation peak, and must not gain by a move to where the truth is empty.
    is_better = _share_missed(moved, estimate, region) < _CLEARLY * _share_missed(truth, estimate, region)
    return _aligned_error(moved if is_better else truth, estimate, region)


def _share_missed(truth: np.ndarray, estimate: np.ndarray, region: np.ndarray) -> float:
    """The estimate's error, over that of a blank image."""
    error, of_blank = (
        normalised_error(truth, with_ramp_of(truth, image, region), region)
        for image in (estimate, np.ones_like(estimate))
    )
    return error / (of_blank or 1)


def _aligned_error(truth: np.ndarray, estimate: np.ndarray, region: np.ndarray) -> float:
    """The error that is left after Gauss-Newton steps on shift and ramp.

    The truth is what moves, as the estimate's rim is noise.
    """
    spectrum, pixels = fft2(truth), np.array(np.nonzero(region), float)
    derivatives = -2j * np.pi * np.array(np.meshgrid(*map(fftfreq, truth.shape), indexing="ij"))
    psi = with_ramp_of(truth, estimate, region)[region]
    best = np.inf
    for _ in range(_MOST_ALIGNMENT_STEPS):
        o = ifft2(spectrum)[region]
        if (error := normalised_error(o, psi)) > _STALLED * best:
            break
        best = error
        psi *= np.vdot(psi, o) / (np.vdot(psi, psi).real or 1)
        jacobian = np.array([*ifft2(spectrum * derivatives)[:, region], *(1j * pixels * o), o, 1j * o])
        step = np.linalg.lstsq((jacobian.conj() @ jacobian.T).real, (jacobian.conj() @ (psi - o)).real)[0]
        spectrum *= np.exp(np.tensordot(step[:2], derivatives, 1))
        psi *= np.exp(-1j * step[2:4] @ pixels)
    return min(best, error)


def _block_means(image: np.ndarray, block: np.ndarray) -> np.ndarray:
    strips = image.reshape(-1, block[0], image.shape[1]).mean(axis=1)
    return strips.reshape(len(strips), -1, block[1]).mean(axis=2)


def _counter_ramp(field: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the factor that undoes the slope of the phase."""
    factors = np.exp(-1j * _slope(field, weights) * np.arange(len(field)))
    return factors.astype(np.result_type(field, np.complex64))


def _without_offset(field_inout: np.ndarray, weights: np.ndarray) -> np.ndarray:
    field_inout *= np.exp(-1j * _offset(_sample(field_inout), _sample(weights)))
    return field_inout


def _flat_where_unlit(field_inout: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Zero the phase of unlit pixels. They never had the ramp, so removing it has left its opposite there."""
    unlit = ~is_lit(light)
    field_inout[unlit] = np.abs(field_inout[unlit])
    return field_inout


def _slope(field: np.ndarray, weights: np.ndarray) -> float:
    """The phase's slope in radians a row: the median difference, which edges do not pull.

    It is taken over ever longer distances. Each corrects the last, so that no difference wraps.
    """
    slope, lag = 0.0, 1
    while lag <= max(len(field) // 4, 1) < len(field):
        turns = _sample(field[lag:]) * _sample(field[:-lag]).conj()
        trust = np.minimum(_sample(weights[lag:]), _sample(weights[:-lag])) * np.sqrt(np.abs(turns))
        if not trust.any():
            break
        if lag == 1:
            slope = float(np.angle((trust * np.exp(1j * np.angle(turns))).sum()))
        slope += _weighted_median(np.angle(turns * np.exp(-1j * slope * lag)), trust) / lag
        lag *= 2
    return slope


def _offset(values: np.ndarray, weights: np.ndarray) -> float:
    """The mean phase with the least wrapped variance. The mean phasor would vanish for a step of pi."""
    phases, weights = _wrapped(np.angle(values).astype(float)), weights * np.abs(values)
    if not weights.any():
        return 0.0
    shares, edges = np.histogram(phases, 96, (-np.pi, np.pi), weights=weights)
    trials = (edges[1:] + edges[:-1]) / 2
    best = trials[np.argmin((_wrapped(trials - trials[:, None]) ** 2 * shares).sum(axis=1))]
    return float(best + np.average(_wrapped(phases - best), weights=weights))


def _wrapped(phases: np.ndarray) -> np.ndarray:
    return (phases + np.pi) % (2 * np.pi) - np.pi


def _sample(image: np.ndarray) -> np.ndarray:
    step = 1 + int(np.sqrt(image.size / _SAMPLES))
    return image[::step, ::step].ravel()


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    running = np.cumsum(weights[order], dtype=float)
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])
