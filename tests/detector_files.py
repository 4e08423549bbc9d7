"""Writers of electron detectors' formats, from their descriptions and with none of our code."""

import json
import struct
import zlib
from datetime import datetime, timedelta

import numpy as np

_DM_IMAGE_TYPES = {"int16": 1, "float32": 2, "uint8": 6, "uint16": 10, "uint32": 11}
_DM_TAG_TYPES = {"int16": 2, "uint16": 4, "uint32": 5, "float32": 6, "float64": 7, "uint8": 10}


def save_merlin(path, frames, intervals_us=None, kind=None, **header):
    """`frames` may be a generator. Keywords go to the .hdr file, if there are any."""
    time = datetime(2024, 1, 1, microsecond=1)
    with path.open("wb") as stream:
        for k, frame in enumerate(frames):
            (rows, cols), stored = frame.shape, kind or f"U{8 * frame.itemsize:02}"
            text = f"MQ1,{k + 1:06},00384,01,{cols:04},{rows:04},{stored},   1x1,01,{time},0.001,0,0,0,"
            stream.write(text.ljust(384).encode())
            stream.write(frame[::-1].astype(frame.dtype.newbyteorder(">")).tobytes())
            time += timedelta(microseconds=1000 if intervals_us is None else int(intervals_us[k]))
    if header:
        lines = [f"{key}:\t{value}" for key, value in header.items()]
        path.with_suffix(".hdr").write_text("\r\n".join(["HDR,\t", *lines, "End\t"]))
    return path


def save_dm(path, shape, dtype, blocks, axes=(), tags=None, version=4):
    """One image of this shape, whose bytes are those of `blocks`. `axes` are pairs of scale and unit."""
    size, dtype = ">Q" if version == 4 else ">I", np.dtype(dtype)
    count = int(np.prod(shape))

    def entry(name, value):
        """A list of bytes, in which None stands for the image."""
        if isinstance(value, dict | list):
            mark, body = 20, group(value)
        else:
            if value is None:
                info, data = [20, _DM_TAG_TYPES[dtype.name], count], None
            elif isinstance(value, str):
                info, data = [20, 4, len(value)], value.encode("utf-16-le")
            else:
                info, data = [_DM_TAG_TYPES[value.dtype.name]], value.tobytes()
            mark, body = 21, [b"%%%%", *(struct.pack(size, n) for n in (len(info), *info)), data]
        head = struct.pack(">BH", mark, len(name)) + name.encode()
        return [head, *([struct.pack(size, length(body))] if version == 4 else []), *body]

    def group(items):
        pairs = items.items() if isinstance(items, dict) else [("", item) for item in items]
        return [b"\0\1" + struct.pack(size, len(items)), *(part for pair in pairs for part in entry(*pair))]

    def length(parts):
        return sum(count * dtype.itemsize if part is None else len(part) for part in parts)

    calibrations = [{"Origin": np.float32(0), "Scale": np.float32(s), "Units": u} for s, u in axes[::-1]]
    data = {"Calibrations": {"Dimension": calibrations}, "Data": None}
    data |= {"DataType": np.uint32(_DM_IMAGE_TYPES[dtype.name]), "Dimensions": list(np.uint32(shape[::-1]))}
    parts = group({"ImageList": [{"ImageData": data, "ImageTags": tags or {}, "Name": "scan"}]})
    with path.open("wb") as stream:
        stream.write(struct.pack(">I", version) + struct.pack(size, length(parts)) + struct.pack(">I", 1))
        for part in [*parts, bytes(8)]:
            stream.writelines((block.tobytes() for block in blocks) if part is None else [part])
    return path


def save_blockfile(path, cube, step_nm, voltage_v, pixels_per_m, camera_length_m):
    slow, fast, side, _ = cube.shape
    header = b"IMGBLO" + struct.pack("<HIIIHHHHH", 258, 4096, 4096 + slow * fast, 0, side, 0, fast, slow, 0)
    header += struct.pack("<ddIHI", *step_nm[::-1], voltage_v, pixels_per_m, round(camera_length_m * 1e4))
    frames = cube.reshape(-1, side, side)
    records = [struct.pack("<HI", 0x55AA, k) + frame.tobytes() for k, frame in enumerate(frames)]
    path.write_bytes(header.ljust(4096 + slow * fast, b"\0") + b"".join(records))
    return path


def save_mrc(path, frames, extended_bytes=0):
    mode = {"uint8": 0, "int16": 1, "float32": 2, "uint16": 6}[frames.dtype.name]
    header = bytearray(1024 + extended_bytes)
    struct.pack_into("<4i", header, 0, *frames.shape[::-1], mode)
    struct.pack_into("<3i", header, 64, 1, 2, 3)
    struct.pack_into("<i", header, 92, extended_bytes)
    header[208:214] = b"MAP DD"
    path.write_bytes(header + frames.tobytes())
    return path


def save_zspy(folder, cube, chunks, attributes):
    """Zarr's format 2. `attributes` are those of groups below the signal's."""
    signal = folder / "Experiments" / "scan"
    (signal / "data").mkdir(parents=True)
    for name, values in attributes.items():
        (signal / name).mkdir(parents=True)
        (signal / name / ".zattrs").write_text(json.dumps(values))
    for group in [folder, *(path for path in folder.rglob("*") if path.is_dir() and path.name != "data")]:
        (group / ".zgroup").write_text('{"zarr_format": 2}')
    array = {"shape": cube.shape, "chunks": chunks, "dtype": cube.dtype.str, "order": "C", "fill_value": 0}
    array |= {"compressor": {"id": "zlib", "level": 1}, "filters": None, "zarr_format": 2}
    (signal / "data" / ".zarray").write_text(json.dumps(array))
    whole = np.pad(cube, [(0, -n % k) for n, k in zip(cube.shape, chunks, strict=True)])
    for index in np.ndindex(*np.array(whole.shape) // chunks):
        chunk = whole[tuple(slice(i * k, (i + 1) * k) for i, k in zip(index, chunks, strict=True))]
        (signal / "data" / ".".join(map(str, index))).write_bytes(zlib.compress(chunk.tobytes(), 1))
    return folder
