import errno

import dask.array as da
import ngff_zarr
import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from sample_files import TRANSFORM, UTM, geotiff, scene

from napari_rwpsr import Cancelled
from napari_rwpsr.io import Calibration, read_image, write_image
from napari_rwpsr.io.formats import ome_tiff
from napari_rwpsr.io.metadata.calibration import Georeference
from napari_rwpsr.io.output.streaming import DTYPES, Encoding, limits

PLACE = Georeference(UTM.to_wkt(), TRANSFORM[:6], "m")
CELLS = Calibration(
    "TZCYX", (2, 0.5, 1, 0.1, 0.2), ("s", "um", None, "um", "um"), (0, 1, 0, -3, 4), ("=α", "<b>")
)
MAP = Calibration(
    "CYX",
    channel_names=("B4", "B8"),
    nodata=0,
    value_scales=(1e-4, 2),
    value_offsets=(-0.1, 0),
    value_units=("", "K"),
).placed(PLACE)
RGBA = Calibration("YXS", rgb=True, alpha=True)
CASES = [
    *((name, CELLS, (2, 3, 2, 20, 30)) for name in ("a.tif", "a.zarr")),
    *((name, MAP, (2, 300, 520)) for name in ("a.tif", "a.ome.tif", "a.zarr")),
    *((name, RGBA, (20, 30, 4)) for name in ("a.tif", "a.zarr", "a.png")),
    ("a.tif", RGBA.placed(PLACE), (20, 30, 4)),
    ("a.tif", Calibration("YXS", alpha=True).placed(PLACE), (20, 30, 2)),
    ("a.tif", Calibration("YXC", channel_names=("a", "b")), (20, 30, 2)),
    ("a.tif", Calibration("ZYXS"), (2, 20, 30, 5)),
    ("a.zarr", Calibration("TRYX"), (2, 3, 20, 30)),
]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("name", "calibration", "shape"), CASES)
def test_values_calibration_and_record_come_back(name, calibration, shape, lazy, tmp_path):
    data, record = scene(*shape), {"mu": 1.5, "warnings": ['μ <&> "é"']}
    given = da.from_array(data, chunks=[n // 2 + 1 for n in shape]) if lazy else data
    write_image(tmp_path / name, given, calibration, record)
    image = read_image(tmp_path / name)
    assert image.data.dtype == ("uint16" if name == "a.png" else "float32")
    assert np.array_equal(image.data, data)
    assert (image.calibration, image.record) == (calibration, record)
    assert list(tmp_path.iterdir()) == [tmp_path / name]


def test_other_software_sees_the_calibration(tmp_path):
    for name in ("a.ome.tif", "a.zarr"):
        write_image(tmp_path / name, scene(2, 3, 2, 20, 30), CELLS)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tif:
        pixels = tifffile.xml2dict(tif.ome_metadata)["OME"]["Image"]["Pixels"]
        assert tif.series[0].axes == "TZCYX"
    assert [pixels[f"PhysicalSize{letter}"] for letter in "ZYX"] == [0.5, 0.1, 0.2]
    assert [channel["Name"] for channel in pixels["Channel"]] == ["=α", "<b>"]

    store = ngff_zarr.from_ome_zarr(tmp_path / "a.zarr", validate=True)
    fine, coarse = store.images
    assert fine.scale == {"t": 2, "c": 1, "z": 0.5, "y": 0.1, "x": 0.2}
    assert (coarse.scale["x"], coarse.translation["x"]) == (0.4, 4.1)
    assert fine.axes_units["x"] == "micrometer"
    assert [channel.label for channel in store.metadata.omero.channels] == ["=α", "<b>"]


def test_a_pixel_size_corrected_in_other_software_wins(tmp_path):
    write_image(tmp_path / "a.ome.tif", scene(2, 3, 2, 20, 30), CELLS)
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    tifffile.tiffcomment(tmp_path / "a.ome.tif", xml.replace('SizeX="0.2"', 'SizeX="0.7"').encode())
    assert read_image(tmp_path / "a.ome.tif").calibration.scale[-1] == 0.7


def test_pyramid_levels_average_valid_pixels_only(tmp_path):
    data = scene(1101, 35)
    data[0, 0] = data[2:4, 2:4] = 0
    write_image(tmp_path / "a.zarr", data, Calibration("YX", nodata=0))
    half, quarter = (level.compute() for level in read_image(tmp_path / "a.zarr").levels)
    assert (half.shape, quarter.shape) == ((551, 18), (276, 9))
    assert half[0, 0] == pytest.approx(data[:2, :2].sum() / 3)
    assert np.argwhere(np.isnan(half)).tolist() == [[1, 1]]
    assert half[-1, -1] == data[-1, -1]


def test_large_ome_tiffs_are_tiled_and_big(tmp_path, monkeypatch):
    monkeypatch.setattr(ome_tiff, "_UNTILED_PIXELS", 1000)
    monkeypatch.setattr(ome_tiff, "_CLASSIC_TIFF_BYTES", 1000)
    data = scene(2, 300, 530)
    write_image(tmp_path / "a.ome.tif", da.from_array(data, (1, 100, 300)))
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tif:
        assert tif.is_bigtiff
        assert tif.pages.first.is_tiled
        assert np.array_equal(tif.asarray(), data)


def test_integers_round_and_saturate_with_a_notice(tmp_path):
    data = np.array([[-12.0, 0.4, 0.6, -0.4], [65535.4, 70000, 99.5, 1e30]], "float32")
    (notice,) = write_image(tmp_path / "a.tif", data, dtype="uint16")
    assert tifffile.imread(tmp_path / "a.tif").tolist() == [
        [0, 0, 1, 0],
        [65535, 65535, 100, 65535],
    ]
    assert notice.startswith("3 of 8 values")


@given(
    arrays.arrays("float32", 30, elements=st.floats(width=32) | st.sampled_from([0, 100, 255])),
    st.sampled_from(DTYPES).map(np.dtype),
    st.sampled_from(["lowest", "highest", 0.0, 100.0]),
)
def test_exactly_the_missing_pixels_read_as_nodata(values, dtype, nodata):
    nodata = dict(zip(["lowest", "highest"], limits(dtype), strict=True)).get(nodata, nodata)
    encoded, tally = Encoding(dtype, nodata)(values)
    assert np.array_equal(encoded == nodata, ~np.isfinite(values))
    assert tally.missing == np.count_nonzero(~np.isfinite(values))


@pytest.mark.parametrize(
    ("dtype", "given", "written"),
    [
        ("uint16", 0, 0),
        ("uint16", None, 0),
        ("uint16", -9999, 0),
        ("int16", np.nan, -32768),
        ("float32", 100, 100),
        ("float32", None, np.nan),
        ("float32", -1.7e308, np.nan),
    ],
)
def test_gdal_masks_the_missing_pixels_and_no_others(dtype, given, written, tmp_path):
    data = np.array([[np.nan, -5, 0, 0.2, 100, 100.00001]], "float32")
    write_image(
        tmp_path / "a.tif", data, Calibration("YX", nodata=given).placed(PLACE), dtype=dtype
    )
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert dataset.nodata == pytest.approx(written, nan_ok=True)
        assert dataset.read_masks(1).tolist() == [[0, *[255] * 5]]


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize("failure", [Cancelled(), OSError(errno.ENOSPC, "full")])
def test_a_failure_midway_leaves_the_old_output_and_nothing_else(name, failure, tmp_path):
    def fail_late(fraction, step):
        if fraction > 0.5:
            raise failure

    write_image(tmp_path / name, scene(2, 8, 8), MAP)
    new = da.ones((2, 600, 600), chunks=(1, 512, 512))
    with pytest.raises(FileExistsError):
        write_image(tmp_path / name, new, MAP)
    with pytest.raises(type(failure)):
        write_image(tmp_path / name, new, MAP, overwrite=True, progress=fail_late)
    assert list(tmp_path.iterdir()) == [tmp_path / name]
    assert np.array_equal(read_image(tmp_path / name).data, scene(2, 8, 8))
    write_image(tmp_path / name, new, MAP, overwrite=True)
    assert read_image(tmp_path / name).data.shape == new.shape


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
def test_a_disk_that_fills_leaves_no_output(name, tmp_path):
    resource = pytest.importorskip("resource")
    data, before = scene(2, 200, 200, dtype="float32"), resource.getrlimit(resource.RLIMIT_FSIZE)
    write_image(tmp_path / "first" / name, data, MAP)  # so that all imports are done
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        with pytest.raises(OSError, match=r"(?i)write|written|large"):
            write_image(tmp_path / name, data, MAP)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(tmp_path.iterdir()) == [tmp_path / "first"]


def test_an_ordinary_folder_is_never_replaced(tmp_path):
    (tmp_path / "thesis.zarr").mkdir()
    with pytest.raises(FileExistsError, match="not replaced"):
        write_image(tmp_path / "thesis.zarr", scene(8, 8), overwrite=True)


@pytest.mark.parametrize(
    ("name", "calibration", "message"),
    [
        ("a.png", Calibration("TZYX"), "one grey or colour picture"),
        ("a.tif", Calibration("TCYX").placed(PLACE), "one stack of bands"),
        ("a.zarr", Calibration("RCYX"), "one axis besides"),
        ("a.jpg", Calibration("TZYX"), "End its name"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, calibration, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        write_image(tmp_path / name, scene(2, 2, 8, 8), calibration)


def test_a_geotiff_that_cannot_be_written_names_the_cause(tmp_path, monkeypatch):
    def full(*_, **__):
        raise rasterio.errors.RasterioIOError("See previous exception.") from OSError("No space")

    image = read_image(geotiff(tmp_path / "in.tif", scene(8, 8)))
    monkeypatch.setattr("napari_rwpsr.io.formats.geotiff._write_draft", full)
    with pytest.raises(OSError, match=r"free space.*No space"):
        write_image(tmp_path / "out.tif", image.data, image.calibration)
