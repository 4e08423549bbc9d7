"""The master files of Dectris detectors, such as Eiger and Arina, and other NeXus files of their layout."""

import re
from pathlib import Path

import h5py
import numpy as np

from ..scan.frames import ceiling
from .contents import Contents
from .hdf5 import attribute, find, joined_contents, number, pair, require, stack_contents, text
from .nexus import add_pixel_masks, is_electron_source
from .stacks import reading

_DETECTOR = "entry/instrument/detector"
_SPECIFIC = f"{_DETECTOR}/detectorSpecific"
_SOURCES = ("entry/source", "entry/instrument/source")
_STEM = "STEM Metadata"
_FOR_ELECTRONS = r"(?i)\b(arina|quadro|singla|ela)\b"


def read(file: h5py.File) -> Contents | None:
    path = Path(file.filename)
    if _STEM in file and (master := path.with_name(f"{path.stem}_master.h5")).is_file():
        with reading(master), h5py.File(master) as other:
            return read(other)
    if _DETECTOR not in file or (contents := _frames(file)) is None:
        return None
    contents.files.append(path)
    is_for_electrons = bool(re.search(_FOR_ELECTRONS, text(find(file, f"{_DETECTOR}/description"))))
    contents.is_electrons = is_for_electrons or is_electron_source(file, *_SOURCES)
    with contents.stating("wavelength_m"):
        _add_wavelength(contents, file)
    with contents.stating("distance_m"):
        contents.distance_m = number(file, f"{_DETECTOR}/detector_distance", f"{_DETECTOR}/distance") or None
    with contents.stating("detector_pixel_m"):
        contents.detector_pixel_m = pair(file, _DETECTOR + "/{}_pixel_size")
    if contents.format == "Dectris":
        with contents.stating("center_px"):
            center_px = pair(file, _DETECTOR + "/beam_center_{}", kind=None)
            if center_px is not None and center_px.any():  # zero, unless someone has set it
                contents.center_px = center_px
    _add_corrections(contents, file)
    if (stem := path.with_name(path.name.replace("_master.", "."))) != path and h5py.is_hdf5(stem):
        with reading(stem), h5py.File(stem) as other:
            if _STEM in other:
                _add_raster(contents, other[_STEM])
                contents.files.append(stem)
    return contents


def _frames(file: h5py.File) -> Contents | None:
    groups = [group for name in ("entry/data", "entry") if isinstance(group := file.get(name), h5py.Group)]
    links = [(g, name) for g in groups for name in sorted(g) if re.fullmatch(r"data_\d{6}", name)]
    if not links:
        data = find(file, "entry/data/data", f"{_DETECTOR}/data")
        return None if data is None else stack_contents("NeXus", data)
    lost = None
    while len(links) > 1 and (never_written := _absent_file(*links[-1])):  # the master is written first
        lost, links = never_written, links[:-1]
    contents = joined_contents("Dectris", [require(group, name) for group, name in links])
    if lost:
        contents.is_aborted = True
        contents.caution(f"{lost} is missing: the series seems aborted, after {len(contents.frames)} frames")
    return contents


def _absent_file(group: h5py.Group, name: str) -> str | None:
    link = group.get(name, getlink=True)
    if not isinstance(link, h5py.ExternalLink) or group.get(name) is not None:
        return None
    return None if (Path(group.file.filename).parent / link.filename).exists() else link.filename


def _add_wavelength(contents: Contents, file: h5py.File) -> None:
    names = [f"entry/{group}/beam/incident_wavelength" for group in ("sample", "instrument")]
    names += [f"entry/instrument/{group}/wavelength" for group in ("beam", "monochromator")]
    contents.wavelength_m = number(file, *names, unit="A") or None
    if contents.is_electrons or contents.wavelength_m is None:  # the firmware derives it as for photons
        energies = [f"entry/instrument/{name}" for name in ("beam/incident_energy", "monochromator/energy")]
        energy_j = number(file, f"{_SPECIFIC}/photon_energy", kind="energy", unit="eV")
        contents.set_energy(energy_j or number(file, *energies, kind="energy") or None, "the beam's energy")


def _add_corrections(contents: Contents, file: h5py.File) -> None:
    bits = number(file, f"{_DETECTOR}/bit_depth_image", kind=None)
    if bits and bits <= 32 and 2**bits - 1 < ceiling(contents.frames.dtype):
        contents.saturation = 2**bits - 1
    for group in (_DETECTOR, _SPECIFIC):
        add_pixel_masks(contents, file, group)
    flatfield = find(file, f"{_DETECTOR}/flatfield", f"{_SPECIFIC}/flatfield")
    is_applied = number(file, f"{_DETECTOR}/flatfield_correction_applied", kind=None)
    if flatfield is not None and flatfield.size and is_applied == 0 and np.ptp(flatfield[()]) > 0:
        contents.caution(f"{flatfield.name} is not applied: --gain takes its inverse", "gain")


def _add_raster(contents: Contents, stem: h5py.Group) -> None:
    """From the file that the scan generator's software writes beside an Arina's master file."""
    contents.set_voltage(attribute(stem, "High Tension"))
    if not contents.distance_m and (length_m := attribute(stem, "Camera Length")):
        contents.distance_m = length_m
        contents.caution(
            f"the camera length of {length_m:g} m is nominal: give --angular-pixel if it has been calibrated",
            *("angular_pixel", "distance"),
        )
    slow, fast = attribute(stem, "NumPixelsY"), attribute(stem, "NumPixelsX")
    contents.scan_shape = (int(slow), int(fast)) if slow and fast else None
    if step_nm := attribute(stem, "Pixel Size"):
        contents.step_m = np.full(2, step_nm * 1e-9)
    contents.note_rotation("Rotation", attribute(stem, "Rotation"))
    if slow and fast and attribute(stem, "NumPixelsPrescan") and len(contents.frames) > slow * fast:
        contents.caution(
            "the scan has NumPixelsPrescan: its further frames may precede each line, not follow it"
        )
