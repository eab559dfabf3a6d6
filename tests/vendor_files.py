"""Small files in the microscopes' formats, written here from each format's layout."""

import gzip
import io
import json
import struct

import h5py
import imagecodecs
import numpy as np
import tifffile


def _czi_segment(name, body):
    return struct.pack("<16sqq", name, len(body), len(body)) + body


def czi(path, tiles, xml="", compression=0):
    """`tiles` holds pairs of a uint16 plane, grey or blue first, and its start along each axis."""
    blocks, entries, at = b"", b"", 32 + 512
    for plane, starts in tiles:
        sizes = {"X": plane.shape[1], "Y": plane.shape[0]}
        starts = {"X": 0, "Y": 0} | starts
        kind, place = 4 if plane.ndim == 3 else 1, at + len(blocks)
        entry = struct.pack("<2siqii6xi", b"DV", kind, place, 0, compression, len(starts))
        for axis, start in starts.items():
            entry += struct.pack("<4siifi", axis.encode(), start, sizes.get(axis, 1), 0, 0)
        data = plane.astype("<u2").tobytes()
        if compression == 2:
            data = imagecodecs.lzw_encode(data)
        elif compression == 6:
            data = b"\x03\x01\x01" + imagecodecs.zstd_encode(data[::2] + data[1::2])
        body = struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data
        blocks, entries = blocks + _czi_segment(b"ZISRAWSUBBLOCK", body), entries + entry
    text = f"<ImageDocument><Metadata>{xml}</Metadata></ImageDocument>".encode()
    about = _czi_segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(text), 0) + text)
    directory = _czi_segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    places = (at + len(blocks) + len(about), at + len(blocks))
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, *places, 0, 0).ljust(512, b"\0")
    path.write_bytes(_czi_segment(b"ZISRAWFILE", header) + blocks + about + directory)
    return path


def lif(path, images, settings=""):
    """`images` maps a name to uint8 pixels and their axes. Steps are 0.2 µm, and 0.5 µm in z.

    Sweeps of the band, λ, and of the laser, Λ, begin at 500 nm and take steps of 10.
    """
    steps, origins = {"Z": 5e-7, "λ": 1e-8, "Λ": 1e-8}, {"λ": 5e-7, "Λ": 5e-7}
    elements, blocks = "", b""
    for number, (name, (data, axes)) in enumerate(images.items()):
        strides = dict(zip(axes, data.strides, strict=True))
        lengths = dict(zip(axes, data.shape, strict=True))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{index * strides.get("C", 0)}"/>'
            for index, colour in zip(range(lengths.get("C", 1)), ("Green", "Gray"), strict=False)
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{code}" NumberOfElements="{lengths[axis]}" '
            f'Origin="{origins.get(axis, 0)}" Unit="m" '
            f'Length="{(lengths[axis] - 1) * steps.get(axis, 2e-7)}" '
            f'BitInc="0" BytesInc="{strides[axis]}"/>'
            for axis, code in {"X": 1, "Y": 2, "Z": 3, "T": 4, "λ": 5, "Λ": 9, "M": 10}.items()
            if axis in axes
        )
        block = f"MemBlock_{number}"
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{settings}</Image></Data>"
            f'<Memory Size="{data.size}" MemoryBlockID="{block}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(block), 42, data.size, 42, len(block))
        blocks += block.encode("utf-16-le") + data.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f"{elements}</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 42, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)
    return path


def deltavision(path, data, waves, title=b""):
    """`data` is uint16 with the axes ZCYX. The lens is a 100x oil objective of NA 1.35."""
    planes, channels, rows, columns = data.shape
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, columns, rows, planes * channels, 6)
    struct.pack_into("<3f", header, 40, 0.125, 0.125, 0.25)
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<h", header, 162, 10003)
    struct.pack_into("<2h", header, 180, 1, 1)
    struct.pack_into(f"<{1 + channels}h", header, 196, channels, *waves)
    header[224 : 224 + len(title)] = title
    path.write_bytes(header + data.astype("<u2").tobytes())
    return path


def lsm(path, data, objective, band_nm):
    """`data` is uint16 with the axes ZYX. Each plane is followed by its thumbnail."""
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"] = 67127628, info.itemsize
    info["DimensionZ"], info["DimensionY"], info["DimensionX"] = data.shape
    info["DimensionChannels"] = info["DimensionTime"] = 1
    info["VoxelSizeX"], info["VoxelSizeY"], info["VoxelSizeZ"] = 1e-7, 1e-7, 3e-7
    name = objective.encode() + b"\0"
    scan = struct.pack("<6I", 0x10000000, 0, 0, 0x10000004, 2, len(name)) + name
    scan += struct.pack("<3I", 0xFFFFFFFF, 0, 0)
    bands = struct.pack("<i2d", 1, *(1e-9 * end for end in band_nm))

    def write():
        tag = (34412, "B", info.itemsize, info.tobytes(), True)
        with tifffile.TiffWriter(path) as writer:
            for index, plane in enumerate(data):
                writer.write(plane, metadata=None, extratags=[] if index else [tag])
                writer.write(np.zeros((4, 4, 3), "u1"), metadata=None, subfiletype=1)
        return path.stat().st_size

    end = write()
    info["OffsetScanInformation"], info["OffsetChannelWavelength"] = end, end + len(scan)
    write()
    path.write_bytes(path.read_bytes() + scan + bands)
    return path


def _settings(sections):
    lines = []
    for title, entries in sections.items():
        lines += [f"[{title}]", *(f"{key}={value}" for key, value in entries.items())]
    return b"\xff\xfe" + "\r\n".join(lines).encode("utf-16-le")


def _olympus_members(data):
    """`data` is uint16 with the axes CZYX."""
    lens = {"ObjectiveLens NAValue": 1.35, "ObjectiveLens Name": '"UPLSAPO   60X O  NA:1.35"'}
    lens |= {"Magnification": 60.0, "PinholeDiameter": 105000}
    sizes = {"WidthConvertValue": 0.207, "WidthUnit": '"um"', "ValidBitCounts": 12}
    main = {
        "ProfileSaveInfo": {"Name": '"a"', "Version": '"1"'},
        "Version Info": {"SystemName": '"FLUOVIEW FV1000"'},
        "Reference Image Parameter": sizes | {"HeightConvertValue": 0.207, "HeightUnit": '"um"'},
        "Axis 3 Parameters Common": {"AxisCode": '"Z"', "Interval": 500.0, "PixUnit": '"nm"'},
        "Channel 1 Parameters": {"DyeName": '"DAPI"', "EmissionWavelength": 461},
        "Channel 2 Parameters": {"DyeName": '"None"', "CH Name": '"TD1"'},
    }
    members = {}
    for c, z in np.ndindex(data.shape[:2]):
        stem, plane = f"s_C{c + 1:03}Z{z + 1:03}", io.BytesIO()
        tifffile.imwrite(plane, data[c, z], metadata=None)
        members[f"{stem}.tif"] = plane.getvalue()
        members[f"{stem}.pty"] = _settings({"Acquisition Parameters Common": lens})
    return _settings(main), members


def oif(path, data):
    main, members = _olympus_members(data)
    path.write_bytes(main)
    folder = path.with_name(path.name + ".files")
    folder.mkdir()
    for name, content in members.items():
        (folder / name).write_bytes(content)
    return path


def oib(path, data):
    main, members = _olympus_members(data)
    files = {"a.oif": main} | {f"a.oif.files/{name}": content for name, content in members.items()}
    index = {f"Stream{number:05}": name for number, name in enumerate(files)}
    streams = {stream: files[name] for stream, name in index.items()}
    streams["OibInfo.txt"] = _settings({"OibSaveInfo": {"MainFileName": "Stream00000"} | index})
    path.write_bytes(_compound_file(streams))
    return path


def _compound_file(streams):
    """Version 4, with every stream padded to one sector of 4096 bytes, so that none is "mini"."""
    size, last, free = 4096, 0xFFFFFFFE, 0xFFFFFFFF

    def entry(name, kind, right, child, start, length):
        text = name.encode("utf-16-le") + b"\0\0"
        fields = (text, len(text), kind, 1, free, right, child, start, length)
        return struct.pack("<64sHBBIII36xIQ", *fields)

    directory = entry("Root Entry", 5, free, 1, last, 0)
    for number, name in enumerate(streams, 1):
        right = number + 1 if number < len(streams) else free
        directory += entry(name, 2, right, free, number + 1, size)
    table = struct.pack("<I", 0xFFFFFFFD) + struct.pack("<I", last) * (len(streams) + 1)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 4, 0xFFFE, 12, 6)
    header += struct.pack("<10I", 1, 1, 1, 0, size, last, 0, last, 0, 0) + b"\xff" * 432
    padded = (content + b"\n\0" * ((size - len(content)) // 2) for content in streams.values())
    sectors = [header, table.ljust(size, b"\xff"), directory, *padded]
    return b"".join(sector.ljust(size, b"\0") for sector in sectors)


def imaris(path, data, image, channels):
    """`data` has the axes TCZYX. It is stored padded, as Imaris pads it to whole chunks."""

    def label(group, attributes):
        for key, value in attributes.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        for level, pixels in enumerate((data, data[..., ::2, ::2])):
            for t, c in np.ndindex(data.shape[:2]):
                group = file.create_group(
                    f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}"
                )
                group.create_dataset("Data", data=np.pad(pixels[t, c], (0, 3)), chunks=(2, 4, 4))
                label(
                    group,
                    {f"ImageSize{a}": n for a, n in zip("ZYX", pixels.shape[2:], strict=True)},
                )
        label(file.create_group("DataSetInfo/Image"), image)
        for c, channel in enumerate(channels):
            label(file.create_group(f"DataSetInfo/Channel {c}"), channel)
        stamps = {f"TimePoint{t + 1}": f"2024-01-02 10:00:{5 * t:02}.000" for t in range(len(data))}
        label(file.create_group("DataSetInfo/TimeInfo"), stamps)
    return path


def ics(path, data, order, lines=(), version=2, packed=False):
    """`order` names the axes of `data`, and `lines` hold further entries with spaces for tabs."""
    size = data.dtype.itemsize
    byte_order = range(size, 0, -1) if data.dtype.byteorder == ">" else range(1, size + 1)
    entries = [
        f"ics_version {version}.0",
        f"filename {path.stem}",
        f"layout parameters {data.ndim + 1}",
        "layout order bits " + " ".join(order.split()[::-1]),
        f"layout sizes {8 * size} " + " ".join(map(str, data.shape[::-1])),
        f"representation format {'real' if data.dtype.kind == 'f' else 'integer'}",
        f"representation sign {'unsigned' if data.dtype.kind == 'u' else 'signed'}",
        f"representation compression {'gzip' if packed else 'uncompressed'}",
        "representation byte_order " + " ".join(map(str, byte_order)),
        *lines,
    ]
    header = "".join(entry.replace(" ", "\t") + "\n" for entry in [" ", *entries]).encode()
    values = gzip.compress(data.tobytes()) if packed else data.tobytes()
    if version == 1:
        path.with_suffix(".ids").write_bytes(values)
    path.write_bytes(header if version == 1 else header + b"end\t\n" + values)
    return path


def metaseries(path, data, planes):
    """`planes` has the properties of each plane of `data`."""
    kinds = {bool: "bool", float: "float", str: "string"}
    with tifffile.TiffWriter(path) as writer:
        for plane, properties in zip(data, planes, strict=True):
            entries = "".join(
                f'<prop id="{key}" type="{"time" if "time" in key else kinds[type(value)]}" '
                f'value="{"on" if value is True else "off" if value is False else value}"/>'
                for key, value in properties.items()
            )
            text = f"<MetaData><PlaneInfo>{entries}</PlaneInfo></MetaData>"
            writer.write(plane, description=text, software="MetaSeries", metadata=None)
    return path


def stk(path, data):
    """`data` is uint16 with the axes ZYX. Its voxels measure 0.5 × 0.25 × 0.25 µm, at 525 nm."""
    planes, rows, columns = data.shape
    figures = struct.pack("<3I", 1, 4, 3) + b"um\0\0"
    general = struct.pack("<8I", 3, 1, 4, 8, 5, 8, 6, 16)
    steps = b"".join(struct.pack("<6I", 1, 2, 2460000, n, 2460000, n) for n in range(planes))
    parts = [figures, general, steps, struct.pack("<2I", 525, 1) * planes, data.tobytes()]
    at = np.cumsum([8, *map(len, parts)])
    tags = [(256, 4, 1, columns), (257, 4, 1, rows), (258, 3, 1, 16), (262, 3, 1, 1)]
    tags += [(273, 4, 1, at[4]), (278, 4, 1, rows), (279, 4, 1, data[0].nbytes)]
    tags += [(33628, 4, 4, at[1]), (33629, 5, planes, at[2]), (33630, 5, planes, at[3])]
    entries = b"".join(struct.pack("<2H2I", *tag) for tag in tags)
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", at[5]) + b"".join(parts) + directory)
    return path


def scanimage(path, pages, settings, first_frame=1, rois=None):
    """`settings` are by their names after "SI."."""
    text = "\n".join(f"SI.{key} = {value}" for key, value in settings.items())
    about = {"description": f"frameNumberAcquisition = {first_frame}", "software": text}
    if rois:
        groups = json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}})
        about["extratags"] = [(315, "s", 0, groups)]
    with tifffile.TiffWriter(path, bigtiff=True) as writer:
        block = text.encode() + b"\0"
        writer.filehandle.write(struct.pack("<4I", 0x07030301, 4, len(block), 0) + block)
        for page in pages:
            writer.write(page, metadata=None, **about)
    return path
