"""What a reconstruction gives, and the file that stores it."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from .errors import InputError
from .files import PathLike, replacing
from .geometry import Geometry

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A reconstruction: the arrays that predict the frames, and how they were found."""

    object: np.ndarray
    """(rows, cols) complex transmission, in real space also for Fourier ptychography."""
    probe: np.ndarray
    """(modes, H, W), scaled so that a unitary propagator gives counts. In Fourier ptychography, the pupil."""
    positions_px: np.ndarray
    """(N, 2) row and column of each window's first pixel in `object` (or in its centred spectrum)."""
    initial_positions_px: np.ndarray
    """(N, 2) the positions before refinement."""
    pixel_size_m: np.ndarray
    """Row and column pitch of `object`."""
    misfit: np.ndarray
    """(passes,) each pass's sum((sqrt(model) - sqrt(data))^2) / sum(data)."""
    geometry: Geometry
    frame_scale: np.ndarray | None = None
    """Each frame's factor on the model, if that was refined."""
    background: np.ndarray | None = None
    """(H, W) added to every frame's model, if that was fitted."""
    gain: np.ndarray | None = None
    """(H, W) each pixel's factor on the model, if that was given or fitted."""
    frc: np.ndarray | None = None
    """If asked for: three rows of ring frequency per metre, Fourier ring correlation and threshold."""
    resolution_m: float | None = None
    """Half the period at which that correlation falls below the threshold, if it was ever above."""
    wide_probe: np.ndarray | None = None
    """(modes, H + 2 m, W + 2 n) for a near-field beam that is wider than the detector.

    `probe` is its middle.
    """
    slices: np.ndarray | None = None
    """(S, rows, cols) of a thick object, entrance first. `object` is their product."""
    slice_spacing_m: float | None = None
    aberrations: dict[str, float] | None = None
    """An electron probe's aberrations by Krivanek's names, such as C10 and phi12, in metres and radians."""
    probe_components: np.ndarray | None = None
    """(K, H, W), or as wide as `wide_probe`, if the probe varies along the scan."""
    probe_weights: np.ndarray | None = None
    """(N, K) real. Frame n's first mode is probe[0] + sum_k probe_weights[n, k] probe_components[k]."""
    probe_tilts_px: np.ndarray | None = None
    """(N, 2) how far each frame's beam is turned, in far-field pixels, with a varying probe or `descan`."""
    mask: np.ndarray | None = None
    """(H, W), if the run found faulty pixels: True for those, and for the ones that the scan masks."""
    left_out_frames: np.ndarray | None = None
    """(K,) the indices of the frames that the run set aside, if any."""
    verdict: dict[str, Any] | None = None
    """The judgement of a run that has ended.

    `image` is "good", "doubtful" or "poor", and `reasons` is a list of sentences.
    """
    settings: dict[str, Any] = field(default_factory=dict)
    """The options of the run."""
    progress: dict[str, Any] = field(default_factory=dict)
    """Where the run stood, so that it can be resumed. Its keys are not part of the interface."""

    @property
    def mode_powers(self) -> np.ndarray:
        """Each probe mode's share of the intensity."""
        powers = (np.abs(self.probe) ** 2).sum(axis=(1, 2), dtype=float)
        return powers / powers.sum()

    def _repr_png_(self) -> bytes:
        """How a notebook shows it."""
        from .plots.notebook import result_png

        return result_png(self)

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file. An existing one is replaced only once the new one is whole.

        If that is no result, it is kept under another name: it could be the only copy of a scan.
        """
        with (
            replacing(path, keep_old=not _is_result(path)) as scratch,
            scratch.open("w+b") as stream,
            h5py.File(stream, "w") as file,
        ):
            file.attrs["format_version"] = FORMAT_VERSION
            for name, value in vars(self).items():
                if isinstance(value, np.ndarray | np.number | float | int):
                    file[name] = value
                elif isinstance(value, dict):
                    arrays = {key: item for key, item in value.items() if isinstance(item, np.ndarray)}
                    file[name] = json.dumps({key: item for key, item in value.items() if key not in arrays})
                    for key, array in arrays.items():
                        file[f"{name}_arrays/{key}"] = array
            for name, value in asdict(self.geometry).items():
                if value is not None:
                    file[f"geometry/{name}"] = value

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` or the command line wrote."""
        if not Path(path).is_file():
            raise InputError(f"{path}: no such file")
        try:
            with h5py.File(path) as file:
                if "format_version" not in file.attrs:
                    raise InputError(
                        f"{path} is not a ptychonb result: if it is a scan, `ptychonb reconstruct` makes one"
                    )
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(f"{path} has result format {version}: it needs a newer ptychonb")
                geometry = Geometry(**{name: _value(item) for name, item in file["geometry"].items()})
                names = [f.name for f in fields(cls) if f.name in file and f.name != "geometry"]
                values = {name: _value(file[name]) for name in names}
                arrays = {name: item[()] for name, item in file.get("progress_arrays", {}).items()}
            values |= {
                name: json.loads(values[name])
                for name in {"settings", "progress"} | {"verdict", "aberrations"} & values.keys()
            }
            values["progress"] |= arrays
            return cls(geometry=geometry, **values)
        except (OSError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"{path} is not a whole ptychonb result ({error})") from error


def holds_result(file: h5py.File) -> bool:
    return "format_version" in file.attrs and "misfit" in file


def _is_result(path: PathLike) -> bool:
    if not Path(path).is_file():  # opening a pipe would wait for its writer
        return False
    try:
        with Path(path).open("rb") as stream, h5py.File(stream) as file:  # a stream takes no lock
            return holds_result(file)
    except (OSError, ValueError, OverflowError):
        return False


def _value(dataset: h5py.Dataset) -> Any:
    value = dataset[()]
    return value.decode() if isinstance(value, bytes) else value
