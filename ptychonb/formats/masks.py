"""The scan's mask and gain, from the file's own and from those that the user gives."""

import logging

import numpy as np

from ..errors import InputError
from .contents import Contents
from .named_arrays import read_image
from .options import Options, first

log = logging.getLogger(__name__)


def mask_and_gain(contents: Contents, options: Options) -> tuple[np.ndarray | None, np.ndarray | None]:
    """(H, W) each: True for a pixel to ignore, and the detector's response."""
    gain = first(read_image(options.gain, contents)[0], contents.gain)
    given, source_format = read_image(options.mask, contents)
    if given is None and contents.mask is None:
        options.refuse_unused("without a mask", "invert_mask")
    images = {"mask": given, "file's mask": contents.mask, "gain map": gain}
    mask = np.zeros(contents.frames.shape[1:], bool)
    for name, image in images.items():
        if image is not None and image.shape != mask.shape:
            raise InputError(f"the {name} has shape {image.shape} but the frames have {mask.shape}")
    if given is not None:
        mask |= _bad_pixels(given != 0, options.invert_mask, contents, source_format)
    if contents.mask is not None:
        mask |= _bad_pixels(contents.mask != 0, options.invert_mask if given is None else False, contents)
    if gain is not None:
        mask |= ~((gain > 0) & np.isfinite(gain))  # a dead pixel
    return mask if mask.any() else None, gain


def _bad_pixels(
    marked: np.ndarray, invert: bool | None, contents: Contents, source_format: str = ""
) -> np.ndarray:
    """(H, W), True for a bad pixel, from those that a mask has `marked`. `invert` is the user's word, if any.

    Programs disagree on a mask's sense. One that marks most of the detector probably marks the good pixels.
    """
    if invert is not None or marked.mean() <= 0.5:
        return marked != bool(invert)
    share = f"{marked.mean():.0%}"
    if source_format == "MATLAB":
        log.warning(
            "the mask marks %s of the detector, so it is taken to mark the good pixels, as in PtychoShelves "
            "and fold_slice (see --invert-mask and --no-invert-mask)",
            share,
        )
        return ~marked
    has_counts = contents.frames.read(0, 1)[0] > 0
    if has_counts[marked].any() or not has_counts.any():  # padding has none
        log.warning(
            "the mask hides %s of the detector: if it marks the good pixels, give --invert-mask", share
        )
    return marked
