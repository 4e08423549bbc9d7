"""Opening scans. A reader for each format fills in a `Contents`, and `assemble` adds what the user says."""

from pathlib import Path
from typing import Any

from ..files import PathLike
from ..scan import Scan
from .assemble import open_scan
from .options import Options


def load(path: PathLike, *, settings: PathLike | None = None, **options: Any) -> Scan:
    """Open a scan in any known format. Frames stay on disk until a reconstruction needs them.

    The keywords mirror the flags of `ptychonb info`, and supply or override what the file says:

    - optics: `wavelength`, `energy`, `voltage`, `distance`, `detector_pixel`, `angular_pixel`,
      `near_field`, `focus_distance`
    - scan: `positions`, `position_unit`, `scan_shape`, `step`, `flyback`, `scan_axes`, `scan_rotation`
    - Fourier ptychography: `directions`, `led_height`, `led_layout`, `led_pitch`, `led_offset`,
      `slide_thickness`, `slide_index`, `numerical_aperture`, `magnification`, `calibration`, `stray_light`
    - frames: `dataset`, `frame_axis`, `frames`, `saturation`, `amplitudes`, `dark`, `dark_threshold`,
      `gain`, `mask`, `invert_mask`, `crop`, `center`, `bin`, `orientation`, `pad`
    - plain binary: `raw_shape`, `raw_type`, `raw_header`, `raw_frame_header`, `raw_frame_footer`

    A quantity is a number in SI units or text such as "75um", and an array can stand for a file.
    `settings` is a TOML file with the same keys, which the keywords overrule.
    """
    return open_scan(Path(path), Options.parse(options, settings))[0]
