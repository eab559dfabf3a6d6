import json
import socketserver
import struct
import sys
import threading
import zlib

import numpy as np
import PIL.Image
import pytest
import rasterio.shutil
import tifffile
from sample_files import geotiff, scene

from napari_rwpsr.io import read_image, super_resolve_file, write_image
from napari_rwpsr.io.support.extras import MissingExtraError

STACK = scene(6, 64, 64)
WRITERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, STACK),
    "pages.tif": lambda path: tifffile.imwrite(path, STACK, compression="lzw", metadata=None),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "geo.tif": lambda path: geotiff(path, STACK, tiled=True, compress="deflate"),
    "envi.img": lambda path: geotiff(path, STACK, driver="ENVI"),
    "a.jp2": lambda path: geotiff(path, STACK, driver="JP2OpenJPEG", quality=100),
    "a.npy": lambda path: np.save(path, STACK),
    "deep.png": lambda path: PIL.Image.fromarray(STACK[0]).save(path),
    "a.png": lambda path: PIL.Image.fromarray(STACK[0].astype("u1")).save(path),
    "a.jpg": lambda path: PIL.Image.fromarray(STACK[0].astype("u1")).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_by_name(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    read_image(path)
    for share in (0, 0.002, 0.3, 0.6, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match=name):
            read_image(path)


def test_an_ome_tiff_cut_in_its_closing_metadata_is_refused(tmp_path):
    write_image(tmp_path / "a.ome.tif", STACK)
    (tmp_path / "a.ome.tif").write_bytes((tmp_path / "a.ome.tif").read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        read_image(tmp_path / "a.ome.tif")


def claim_tiff(path, side, **options):
    tifffile.imwrite(path, STACK[0], metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as tif:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            if name in tif.pages.first.tags:
                tif.pages.first.tags[name].overwrite(side, dtype="I")


def claim_png(path, side):
    WRITERS["a.png"](path)
    old = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + old[24:29]
    path.write_bytes(old[:12] + header + struct.pack(">I", zlib.crc32(header)) + old[33:])


def claim_npy(path, side):
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)


def claim_zarr(path, side):
    write_image(path, STACK[0])
    header = path / "0" / "zarr.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"shape": [side**2, side]}))


CLAIMS = {
    "raw.tif": claim_tiff,
    "strip.tif": lambda path, side: claim_tiff(path, side, compression="zlib"),
    "tiled.tif": lambda path, side: claim_tiff(path, side, compression="zlib", tile=(16, 16)),
    "a.png": claim_png,
    "a.npy": claim_npy,
    "a.zarr": claim_zarr,
}


@pytest.mark.parametrize("side", [100_000, 2**31 - 1])
@pytest.mark.parametrize("name", CLAIMS)
def test_an_absurd_size_is_refused_from_the_header(name, side, tmp_path):
    CLAIMS[name](tmp_path / name, side)
    with pytest.raises(ValueError, match=name):
        read_image(tmp_path / name, lazy=True)


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]], object))
    with pytest.raises(ValueError, match="not numbers"):
        read_image(tmp_path / "a.npy")


def vrt(source, side=64):
    return (
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">'
        '<VRTRasterBand dataType="UInt16" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename><SourceBand>1</SourceBand>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def test_a_local_vrt_is_read_and_its_source_is_spared(tmp_path):
    geotiff(tmp_path / "a.tif", STACK[0])
    (tmp_path / "a.vrt").write_text(vrt("a.tif"))
    assert np.array_equal(read_image(tmp_path / "a.vrt").data, STACK[0])
    with pytest.raises(ValueError, match="would overwrite the input"):
        super_resolve_file(tmp_path / "a.vrt", tmp_path / "a.tif", overwrite=True)


@pytest.fixture
def server():
    """A server on loopback that only counts its callers."""

    class Counter(socketserver.BaseRequestHandler):
        def handle(self):
            self.server.calls += 1

    with socketserver.TCPServer(("127.0.0.1", 0), Counter) as server:
        server.calls = 0
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_no_file_sends_gdal_to_the_network(server, tmp_path):
    url = f"http://127.0.0.1:{server.server_address[1]}/a.tif"
    files = {
        "curl.vrt": vrt(f"/vsicurl/{url}"),
        "http.vrt": vrt(url),
        "nested.vrt": vrt("curl.vrt"),
        "disguised.tif": vrt(url),
        "service.xml": f"<GDAL_WMTS><GetCapabilitiesUrl>{url}</GetCapabilitiesUrl></GDAL_WMTS>",
        "service.vrt": vrt("service.xml"),
        "loop.vrt": vrt("loop.vrt"),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        with pytest.raises(ValueError, match=name):
            read_image(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="Only local files"):
        read_image(url)
    assert server.calls == 0


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("rasterio", "a.tif"),
        ("zarr", "a.zarr"),
        ("nd2", "a.nd2"),
        ("czifile", "a.czi"),
        ("liffile", "a.lif"),
        ("oiffile", "a.oib"),
        ("mrcfile", "a.mrc"),
        ("h5py", "a.ims"),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, name, tmp_path, monkeypatch):
    write_image(tmp_path / "a.zarr", STACK[0])
    geotiff(tmp_path / "a.tif", STACK[0])
    if not (tmp_path / name).exists():
        (tmp_path / name).write_text("its reader would know")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f'{name}.* -m pip install .*"{module}[<>"]'):
        read_image(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("slide.mrxs", bytes(range(256))),
        ("table.csv", b"a,b,c\n1,2,3\n4,5\n"),
        ("meeting.ics", b"BEGIN:VCALENDAR\r\nEND:VCALENDAR\r\n"),
        ("linker.map", b"Archive member included"),
    ],
)
def test_an_unsupported_file_is_not_called_damaged(name, content, tmp_path, monkeypatch):
    (tmp_path / name).write_bytes(content)
    for _ in ("with GDAL", "without"):
        with pytest.raises((ValueError, MissingExtraError), match="not supported") as refusal:
            read_image(tmp_path / name)
        assert "damaged" not in str(refusal.value)
        monkeypatch.setitem(sys.modules, "rasterio", None)


def test_an_unknown_compression_and_a_wrong_name_are_told_apart(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK[0], compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as tif:
        tif.pages.first.tags["Compression"].overwrite(32809)
    with pytest.raises(ValueError, match="feature that is not supported"):
        read_image(path)
    path.write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match="misnamed"):
        read_image(path)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    ("driver", "name", "text"),
    [("PNG", "a.png", "a.png.aux.xml"), ("ENVI", "a.img", "a.hdr"), ("VRT", "a.vrt", "a.vrt")],
)
def test_text_that_gdal_cannot_decode_is_named(tmp_path, driver, name, text, encoding):
    rasterio.shutil.copy(geotiff(tmp_path / "b.tif", scene(8, 8)), tmp_path / name, driver)
    assert read_image(tmp_path / name).calibration.scale == (20, 20)
    (tmp_path / text).write_text((tmp_path / text).read_text(), encoding)
    with pytest.raises(ValueError, match=f"{text} is in UTF-16"):
        read_image(tmp_path / name)


def test_a_world_file_is_never_passed_over_in_silence(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", scene(8, 8))
    for encoding in ("utf-8-sig", "utf-16-le"):
        path.with_suffix(".tfw").write_text("10\n0\n0\n-10\n5\n5\n", encoding)
        with pytest.raises(ValueError, match=r"a\.tfw is in UTF-16 or has a byte-order mark"):
            read_image(path)
    path.with_suffix(".tfw").write_text("10\n0\n")
    assert "a.tfw is damaged" in read_image(path).notes[0]
