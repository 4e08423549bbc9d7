"""One small scan, written in every format from that format's description and with none of our code.

Each writer returns the path to open and the keywords for what its format cannot hold.
"""

import shutil

import h5py
import hdf5plugin
import numpy as np
import scipy.io
import tifffile
from detector_files import save_dm, save_merlin, save_mrc, save_zspy
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from scipy.ndimage import gaussian_filter

SIDE, SLOW, FAST = 128, 3, 5  # EMPAD's frames have no other size
WAVELENGTH, DISTANCE, PITCH = 1e-10, 2.0, 75e-6
PIXEL = WAVELENGTH * DISTANCE / (SIDE * PITCH)
ENERGY_EV = 12398.41984
STEP = 9 * PIXEL
POSITIONS = np.indices((SLOW, FAST)).reshape(2, -1).T * STEP
Y, X = POSITIONS.T

_radius2 = ((np.indices((SIDE, SIDE)) - SIDE // 2) ** 2).sum(axis=0)
PROBE = 200 * np.exp(-_radius2 / 500 + 0.008j * _radius2)
PHASE = np.zeros((SIDE + 9 * (SLOW - 1), SIDE + 9 * (FAST - 1)))
PHASE[58:88, 64:72] = PHASE[80:88, 64:104] = 0.8  # the letter L
PHASE = gaussian_filter(PHASE, 1.5)  # with no finer detail than the frames record
_corners = np.round(POSITIONS / PIXEL).astype(int)
_waves = [PROBE * np.exp(1j * PHASE[r : r + SIDE, c : c + SIDE]) for r, c in _corners]
FRAMES = np.round(np.fft.fftshift(np.abs(np.fft.fft2(_waves, norm="ortho")) ** 2, axes=(1, 2))).astype("u4")
CUBE = FRAMES.reshape(SLOW, FAST, SIDE, SIDE)

AXES = [(STEP * 1e9, "nm")] * 2 + [(1e-9 / (SIDE * PIXEL), "1/nm")] * 2
HYPERSPY = {f"axis-{k}": {"scale": scale, "units": unit} for k, (scale, unit) in enumerate(AXES)}
HYPERSPY["metadata/Acquisition_instrument/TEM"] = {"beam_energy": 200}
MATLAB = {"MATLAB_class": "double"}

OPTICS = {"wavelength": "0.1nm", "distance": "2m", "detector_pixel": "75um"}
RASTER = {"scan_shape": (SLOW, FAST), "step": STEP}
DET, SRC = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"
CXI = {
    f"{DET}/data": FRAMES,
    f"{DET}/distance": DISTANCE,
    f"{DET}/x_pixel_size": PITCH,
    f"{DET}/y_pixel_size": PITCH,
    f"{SRC}/energy": ENERGY_EV * 1.602176634e-19,
    TRANSLATION: np.c_[X, Y, 0 * X],
    "entry_1/data_1/data": h5py.SoftLink(f"/{DET}/data"),
}


def write_hdf5(path, items, **attributes):
    """A value is data, a link, None for nothing, a group's attributes, or a pair of data and attributes."""
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        for name, item in items.items():
            if isinstance(item, tuple):
                file[name] = item[0]
                file[name].attrs.update(item[1])
            elif isinstance(item, dict):
                file.require_group(name).attrs.update(item)
            elif item is not None:
                file[name] = item
    return path


def write_virtual(folder):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for k, part in enumerate((np.s_[:7], np.s_[7:])):
        write_hdf5(folder / f"part{k}.h5", {"frames": FRAMES[part]})
        layout[part] = h5py.VirtualSource(f"part{k}.h5", "frames", FRAMES[part].shape)
    path = write_hdf5(folder / "virtual.cxi", CXI | {f"{DET}/data": None})
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(f"{DET}/data", layout)
    return path, {}


def write_sharp(folder):
    items = {f"{DET}/distance": None, f"{DET}/corner_position": [64 * PITCH, 64 * PITCH, DISTANCE]}
    return write_hdf5(folder / "sharp.cxi", CXI | items), {}


def write_pynx(folder):
    return write_hdf5(folder / "pynx.cxi", CXI | {TRANSLATION: np.array([X, Y, 0 * X])}), {}


def write_turned_detector(folder):
    basis = np.array([[PITCH, 0, 0], [0, -PITCH, 0]]).T  # rows run along +x, and columns along -y
    items = {f"{DET}/basis_vectors": basis, TRANSLATION: np.c_[-Y, X, 0 * X]}
    return write_hdf5(folder / "turned.cxi", CXI | items), {}


def write_nexus(folder):
    items = {
        "entry_1/definition": "NXcxi_ptycho",
        f"{DET}/data": CUBE,
        f"{DET}/distance": (2000.0, {"units": "mm"}),
        f"{SRC}/energy": (3.0, {"units": "GeV"}),
        "entry_1/instrument_1/beam_1/energy": (ENERGY_EV / 1000, {"units": "keV"}),
        TRANSLATION: (1e6 * np.c_[X, Y, 0 * X], {"units": "µm"}),
    }
    return write_hdf5(folder / "scan.nxs", CXI | items), {}


def write_ptylab(folder):
    items = {"wavelength": [[WAVELENGTH]], "zo": [DISTANCE], "dxd": PITCH, "encoder": POSITIONS.T}
    items |= {"ptychogram": FRAMES[:, :, ::-1].swapaxes(1, 2), "orientation": 5}
    return write_hdf5(folder / "ptylab.hdf5", items), {}


def write_ptypy(folder):
    items = {"meta/energy": ENERGY_EV / 1000, "meta/distance": DISTANCE, "meta/psize": PITCH}
    items["meta/center"] = ([0.0], {"type": "None"})
    for k in range(len(FRAMES)):  # more than ten, so that they must be sorted as numbers
        chunk = {"data": FRAMES[[k]], "positions": POSITIONS[[k]], "weights": np.ones((1, SIDE, SIDE), bool)}
        write_hdf5(folder / f"scan.ptyd.part{k:03}", chunk)
        items[f"chunks/{k}"] = h5py.ExternalLink(f"scan.ptyd.part{k:03}", "/")
    return write_hdf5(folder / "scan.ptyd", items), {}


def write_ptychodus(folder):
    pixel = {"pixel_width_m": PIXEL, "pixel_height_m": PIXEL}
    product = {"probe": PROBE[None, None], "object": (np.ones((1, 4, 4), complex), pixel)}
    product |= {"probe_position_x_m": X[::-1], "probe_position_y_m": Y[::-1]}
    product["probe_position_indexes"] = np.arange(len(X), 0, -1)
    write_hdf5(
        folder / "product-in.h5", product, probe_energy_eV=ENERGY_EV, detector_object_distance_m=DISTANCE
    )
    items = {"patterns": np.r_[FRAMES[:1], FRAMES], "indexes": np.arange(len(X) + 1)}
    return write_hdf5(folder / "diffraction.h5", items), {}


def write_fold_slice(folder):
    write_hdf5(folder / "data_roi0_para.hdf5", {"ppX": X[None], "ppY": Y[None]})
    return write_hdf5(folder / "data_roi0_dp.hdf5", {"dp": FRAMES}), OPTICS


def write_emd(folder):
    calibration = {"R_pixel_size": STEP * 1e9, "R_pixel_units": "nm"}
    calibration |= {"Q_pixel_size": 1e-10 / (SIDE * PIXEL), "Q_pixel_units": "A^-1"}
    items = {f"root/metadatabundle/calibration/{name}": value for name, value in calibration.items()}
    path = write_hdf5(folder / "cube.emd", items | {"root/cube/data": CUBE}, emd_group_type="file")
    return path, {"wavelength": WAVELENGTH}


def write_empad(folder):
    path = folder / f"scan_x{FAST}_y{SLOW}.raw"
    np.pad(FRAMES, ((0, 0), (0, 2), (0, 0)), constant_values=7).astype("<f4").tofile(path)
    return path, OPTICS | {"step": STEP}


def write_empad_xml(folder):
    write_empad(folder)[0].rename(folder / "a.raw")
    (folder / "a.xml").write_text(
        f"<root><raw_file filename='a.raw'/><scan_parameters><scan_resolution_x>{FAST}</scan_resolution_x>"
        f"<scan_resolution_y>{SLOW}</scan_resolution_y><scan_size>0.5</scan_size></scan_parameters>"
        f"<iom_measurements><full_scan_field_of_view><x>{4 * FAST * STEP}</x><scale_factor>4</scale_factor>"
        "</full_scan_field_of_view></iom_measurements></root>"
    )
    return folder / "a.xml", OPTICS


def write_eiger(folder):
    detector = {"x_pixel_size": PITCH, "y_pixel_size": PITCH, "detector_distance": DISTANCE}
    items = {f"entry/instrument/detector/{name}": value for name, value in detector.items()}
    items["entry/instrument/beam/incident_wavelength"] = 1.0
    for k, block in enumerate((FRAMES[:8], FRAMES[8:]), 1):
        with h5py.File(folder / f"data_{k}.h5", "w") as file:
            file.create_dataset("data", data=block, chunks=(1, SIDE, SIDE), **hdf5plugin.Bitshuffle())
        items[f"entry/data/data_{k:06}"] = h5py.ExternalLink(f"data_{k}.h5", "/data")
    np.savetxt(folder / "scan.csv", 1e6 * np.c_[X, Y], delimiter=",", header="x (um),y (um)", comments="")
    return write_hdf5(folder / "master.h5", items), {"positions": folder / "scan.csv"}


def write_plain_hdf5(folder):
    path = write_hdf5(folder / "plain.h5", {"a/frames": CUBE.transpose(2, 3, 0, 1), "a/darks": FRAMES[:2]})
    return path, OPTICS | {"step": STEP, "dataset": "a/frames", "frame_axis": "last"}


def write_npy(folder):
    np.save(folder / "frames.npy", CUBE.astype(">i8"))
    return folder / "frames.npy", OPTICS | {"step": STEP}


def write_fortran_npy(folder):
    np.save(folder / "frames.npy", np.asfortranarray(FRAMES))
    return folder / "frames.npy", OPTICS | RASTER


def write_npz(folder, save=np.savez):
    geometry = {"wavelength_m": WAVELENGTH, "distance_m": DISTANCE, "detector_pixel_m": PITCH}
    save(folder / "scan.npz", positions_m=POSITIONS, frames=FRAMES, **geometry)
    return folder / "scan.npz", {}


def write_compressed_npz(folder):
    return write_npz(folder, np.savez_compressed)


def write_mat(folder):
    scipy.io.savemat(folder / "scan.mat", {"dp": FRAMES.transpose(1, 2, 0).astype(float), "z": 1})
    return folder / "scan.mat", OPTICS | {"positions": POSITIONS}


def write_mat_73(folder):
    with h5py.File(folder / "scan.mat", "w", userblock_size=512) as file:
        file["dp"] = FRAMES.transpose(1, 2, 0).T
        file["dp"].attrs["MATLAB_class"] = "uint32"
    with (folder / "scan.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    return folder / "scan.mat", OPTICS | RASTER


def write_tiff(folder, **options):
    tifffile.imwrite(folder / "stack.tif", FRAMES, **options)
    return folder / "stack.tif", OPTICS | RASTER


def write_compressed_tiff(folder):
    return write_tiff(folder, compression="zlib")


def write_tiff_folder(folder):
    for k, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"frame{k}.tif", frame, byteorder=">")
    return folder, OPTICS | RASTER


def write_ptylab_matlab(folder):
    values = {"wavelength": [[WAVELENGTH]], "zo": [[DISTANCE]], "dxd": [[PITCH]], "encoder": POSITIONS.T}
    values["ptychogram"] = FRAMES.swapaxes(1, 2)
    return write_hdf5(folder / "ptylab.mat", {name: (value, MATLAB) for name, value in values.items()}), {}


def write_ptylab_matlab_5(folder):
    values = {"wavelength": WAVELENGTH, "zo": DISTANCE, "dxd": PITCH, "encoder": POSITIONS}
    scipy.io.savemat(folder / "ptylab.mat", values | {"ptychogram": FRAMES.transpose(1, 2, 0)})
    return folder / "ptylab.mat", {}


def write_hyperspy_emd(folder):
    items = {"signals/scan/data": CUBE.T, "signals/scan": {"emd_group_type": 1, "signal_type": ""}}
    for k, (scale, unit) in enumerate(AXES[::-1], 1):
        items[f"signals/scan/dim{k}"] = ([0, scale], {"units": f"[{'_'.join(unit)}]"})
    return write_hdf5(folder / "cube.emd", items), {"voltage": "200kV"}


def write_hspy(folder):
    items = {f"Experiments/scan/{name}": item for name, item in (HYPERSPY | {"data": CUBE}).items()}
    return write_hdf5(folder / "scan.hspy", items), {}


def write_zspy(folder):
    return save_zspy(folder / "scan.zspy", CUBE, (2, 2, SIDE, SIDE), HYPERSPY), {}


def write_zipped_zspy(folder):
    return folder / shutil.make_archive(folder / "scan", "zip", write_zspy(folder)[0]), {}


def write_merlin(folder):
    return save_merlin(folder / "scan.mib", FRAMES, ScanX=FAST, ScanY=SLOW), OPTICS | {"step": STEP}


def write_dm4(folder):
    tags = {"Microscope Info": {"Voltage": np.float64(2e5)}}
    return save_dm(folder / "scan.dm4", CUBE.shape, "u4", [CUBE], AXES, tags), {}


def write_dm3_with_the_scan_fastest(folder):
    cube, axes = CUBE.transpose(2, 3, 0, 1), AXES[2:] + AXES[:2]
    return save_dm(folder / "scan.dm3", cube.shape, "u4", [cube], axes, version=3), {"voltage": "200kV"}


def write_mrc(folder):
    return save_mrc(folder / "scan.mrc", FRAMES.astype("f4"), extended_bytes=96), OPTICS | RASTER


def write_empad2(folder):
    FRAMES.astype("<f4").tofile(folder / "a.raw")
    (folder / "b.xml").write_text(
        f"<root><scan><shape>({SLOW}, {FAST})</shape></scan><sensor><type>EMPAD2</type></sensor>"
        "<rawfile><datatype>float32</datatype><filename>a.raw</filename></rawfile><iom_measurements>"
        "<ColumnSourceHighVoltage>200000</ColumnSourceHighVoltage><calibrated_diffraction_angle>"
        f"{2.507934e-12 / (SIDE * PIXEL)}</calibrated_diffraction_angle></iom_measurements></root>"
    )
    return folder / "a.raw", {"step": STEP}


def write_binary(folder):
    records = [b"abc" + frame.astype(">u4").tobytes() + b"de" for frame in FRAMES]
    (folder / "scan.dat").write_bytes(b"header!" + b"".join(records))
    layout = {"raw_shape": CUBE.shape, "raw_type": ">u4", "raw_header": 7}
    return folder / "scan.dat", OPTICS | layout | {"raw_frame_header": 3, "raw_frame_footer": 2, "step": STEP}


def write_edf_folder(folder):
    header = {"WaveLength": WAVELENGTH, "SampleDistance": DISTANCE, "PSize_1": PITCH, "PSize_2": PITCH}
    for k, frame in enumerate(FRAMES):
        EdfImage(frame, header).write(folder / f"frame{k}.edf")
    return folder, RASTER


def write_cbf_folder(folder):
    lines = f"# Pixel_size {PITCH} m x {PITCH} m\r\n# Wavelength 1.0 A\r\n# Detector_distance {DISTANCE} m"
    for k, frame in enumerate(FRAMES):
        CbfImage(frame.astype("i4"), {"_array_data.header_contents": lines}).write(folder / f"frame{k}.cbf")
    return folder, RASTER


def write_npy_folder(folder):
    for k, frame in enumerate(FRAMES):
        np.save(folder / f"frame{k}.npy", frame)
    np.save(folder / "positions.npy", POSITIONS)
    return folder, OPTICS | {"positions": folder / "positions.npy", "position_unit": "m"}


def write_mat_folder(folder):
    for k, frame in enumerate(FRAMES):
        scipy.io.savemat(folder / f"frame{k}.mat", {"image": frame, "number": k})
    return folder, OPTICS | RASTER


WRITERS = {name[6:]: f for name, f in globals().items() if name.startswith("write_") and f is not write_hdf5}
