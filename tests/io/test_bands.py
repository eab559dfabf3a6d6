"""Guides from files, whole products, cloud-optimised outputs, subdatasets and xarray."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from map_files import EAST, GROUND, NORTH, error, rasterio, run, save, seen
from scipy import ndimage

from napari_rwpsr import super_resolve
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.io import read_image, super_resolve_dataset, super_resolve_file, write_image
from napari_rwpsr.io.bands.metadata import Radiometry, metadata_in

pytest.importorskip("rasterio.shutil")


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("band.tif", seen(6), 6)


def test_guides_of_other_extents_and_units_set_the_factor_and_are_named():
    save("pan.tif", 3 * seen(2, 1), 2, 1)  # half a pixel off, and a row short
    save("other.tif", 9000 - seen(3), 3)
    assert run("band.tif -o alone.tif --factor 3 --mtf 0.3") == 0
    assert run("band.tif -o out.tif --guide pan.tif --guide other.tif --mtf 0.3") == 0
    result = read_image("out.tif")
    assert result.calibration.geo.transform == (10, 0, EAST, 0, -10, NORTH)
    assert error(result.data, seen(2)) < 0.4 * error(read_image("alone.tif").data, seen(2))
    assert result.record["guides"] == ["pan.tif", "other.tif"]
    assert result.record["explained"] > 0.9 and len(str(result.record["recipe"])) < 500
    assert np.abs(result.record["guide_shift"]).max() < 0.1
    assert run("band.tif -o out.tif --guide pan.tif --mtf 0.3 --skip-existing") == 1
    assert (
        run("band.tif -o out.tif --guide pan.tif --guide other.tif --mtf 0.3 --skip-existing") == 0
    )


def test_a_guide_in_another_crs_is_reprojected_also_in_tiles():
    from rasterio.vrt import WarpedVRT

    save("pan.tif", seen(2), 2, nodata=0)
    with rasterio.open("pan.tif") as pan, WarpedVRT(pan, crs="EPSG:32632", resampling=2) as turned:
        rasterio.shutil.copy(turned, "turned.tif", driver="GTiff")
    record = super_resolve_file("band.tif", "out.tif", guides=["turned.tif"])
    assert record["recipe"]["factor"] == 3 and record["explained"] > 0.8
    super_resolve_file("band.tif", "tiled.tif", guides=["turned.tif"], tile_size=16)
    np.testing.assert_allclose(read_image("tiled.tif").data, read_image("out.tif").data, atol=1)


def test_guides_that_cannot_serve_are_refused():
    save("far.tif", seen(2), 2, east=EAST + 9000)
    save("coarse.tif", seen(12), 12)
    np.save("odd.npy", seen(5))
    for name, cause in {
        "far.tif": "overlap",
        "coarse.tif": "larger",
        "odd.npy": "multiple",
    }.items():
        with pytest.raises(ValueError, match=cause):
            super_resolve_file("band.tif", "out.tif", guides=[name])


def test_a_cloud_mask_stops_the_borrowing():
    save("pan.tif", seen(2), 2)
    save("scene_SCL.tif", np.where(np.indices((32, 32))[0] < 16, 9, 4), 6)
    assert run("band.tif -o out.tif --guide pan.tif --cloud-mask scene_SCL.tif --mtf 0.3") == 0
    assert run("band.tif -o clear.tif --guide pan.tif --mtf 0.3") == 0
    masked, clear, truth = read_image("out.tif").data, read_image("clear.tif").data, seen(2)
    assert error(masked[:44], truth[:44]) > 2 * error(clear[:44], truth[:44])
    assert error(masked[56:], truth[56:]) < 1.3 * error(clear[56:], truth[56:])


@pytest.mark.parametrize("tail", ["S2.SAFE", "S2.zip --tile-size 16"])
def test_a_sentinel_product_becomes_one_stack(tail):
    folder = Path("S2.SAFE/GRANULE/L2A/IMG_DATA")
    for band, step in [("B02", 2), ("B02", 4), ("B8A", 4), ("SCL", 4), ("B09", 12)]:
        name = folder / f"R{5 * step}m/T33UUU_20240101T101010_{band}_{5 * step}m.jp2"
        save(name, seen(step), step, driver="JP2OpenJPEG", reversible=True, quality=100)
    Path("S2.SAFE/MTD_MSIL2A.xml").write_text(
        "<a><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
        '<BOA_ADD_OFFSET band_id="8">-1000</BOA_ADD_OFFSET></a>'
    )
    with zipfile.ZipFile("S2.zip", "w") as archive:
        for path in Path("S2.SAFE").rglob("*"):
            archive.write(path)
    assert run(f"{tail} -o out --auto --prior gradient") == 0
    assert sorted(path.name for path in Path("out").iterdir()) == [
        ".rwpsr-lock",
        "S2_rwpsr.tif",
        "rwpsr_summary.csv",
    ]
    result = read_image("out/S2_rwpsr.tif")
    own = result.calibration
    assert own.channel_names == ("B02", "B8A", "B09")
    assert (own.value_scales, own.value_offsets) == ((1e-4,) * 3, (0, -0.1, 0))
    assert own.geo.transform == (10, 0, EAST, 0, -10, NORTH)
    np.testing.assert_array_equal(result.data[0], seen(2).round())
    for band, step in zip(result.data[1:], (4, 12), strict=True):
        cubic = enlarge_cubic(seen(step), (step // 2,) * 2)
        assert error(band, seen(2)) < 0.5 * error(cubic, seen(2))
    assert [band["guides"] for band in result.record["bands"]] == [[], ["B02"], ["B02"]]
    assert [blur["mtf"] for blur in result.record["asked"]["psf"]] == [0.304, 0.325, 0.39]
    assert run(f"{tail} -o out --auto --prior gradient --skip-existing") == 0


def test_a_landsat_product_lands_on_the_pan_grid_and_its_flags_are_copied():
    save("scene/LC08_L1TP_B4.TIF", seen(4), 4)
    save("scene/LC08_L1TP_B8.TIF", seen(2, 1), 2, 1)
    save("scene/LC08_L1TP_QA_PIXEL.TIF", np.where(seen(4) > 2000, 21824, 22280), 4)
    Path("scene/LC08_L1TP_MTL.txt").write_text(
        "REFLECTANCE_MULT_BAND_4 = 2.0E-05\nREFLECTANCE_ADD_BAND_4 = -0.1\n"
    )
    assert (
        run("scene -o out.tif --auto --prior gradient --bands b04,QA_PIXEL --cloud-mask none") == 0
    )
    result = read_image("out.tif")
    assert result.calibration.geo.transform == (10, 0, EAST + 5, 0, -10, NORTH - 5)
    assert result.calibration.value_scales == (2e-5, 1)
    assert error(result.data[0], seen(2, 1)) < 0.04 * GROUND.std()
    assert set(np.unique(result.data[1])) == {21824, 22280}
    assert run("scene -o no.tif --auto --bands B77") == 1
    assert run("scene -o no.tif --auto --na 1.4") != 0
    assert run("scene/LC08_L1TP_QA_PIXEL.TIF -o no.tif --auto") == 1


def test_the_scenes_of_one_band_are_not_a_product():
    save("dates/may_B04.tif", seen(12), 12)
    save("dates/june_B04.tif", seen(12), 12)
    assert run("dates -o out --auto --prior gradient --mtf 0.3") == 0
    assert len(list(Path("out").glob("*.tif"))) == 2


def test_a_geotiff_is_cloud_optimised():
    values = np.random.default_rng(0).normal(size=(2, 40, 1100)).astype("f4")
    values[:, 0, 0] = np.nan
    own = read_image("band.tif").calibration
    own = replace(own, acquisition=replace(own.acquisition, tags={"IMAGERY": {"CLOUDS": "3"}}))
    write_image("out.tif", values, own.joined([own, own]))
    with rasterio.open("out.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.tags(ns="IMAGERY") == {"CLOUDS": "3"} and "rwpsr_room" not in file.tags()
        assert file.overviews(2) == [2, 4]
    means = np.nanmean(values.reshape(2, 20, 2, 550, 2), (2, 4))
    np.testing.assert_allclose(read_image("out.tif").levels[0], means, atol=1e-5)


def test_each_array_of_a_netcdf_or_hdf5_file_is_a_series():
    h5py = pytest.importorskip("h5py")
    with h5py.File("a.h5", "w") as file:
        file["day"], file["inner/night"] = seen(6), np.stack([seen(12)] * 3)
    image = read_image("a.h5", series=1)
    assert image.scenes == {0: "day", 1: "inner/night"} and image.calibration.axes == "QYX"
    np.testing.assert_array_equal(image.data[2], seen(12))

    own = read_image("band.tif").calibration
    write_image("two.tif", np.stack([seen(6), -seen(6)]), own.joined([own, own]))
    rasterio.shutil.copy("two.tif", "two.nc", driver="netCDF")
    image = read_image("two.nc", series=1)
    np.testing.assert_allclose(image.data, -seen(6), rtol=1e-6)
    assert image.calibration.geo.transform == own.geo.transform


def test_a_data_array_keeps_its_fill_value_and_gets_finer_coordinates():
    xarray = pytest.importorskip("xarray")
    values = seen(12)
    values[3, 4] = -9999
    crs = ((), 0, {"crs_wkt": "WKT", "GeoTransform": "100 60 0 900 0 -60"})
    coords = {"y": 870 - 60 * np.arange(16), "x": 130 + 60 * np.arange(16), "spatial_ref": crs}
    given = xarray.DataArray(values, coords, ("y", "x"), "red", {"_FillValue": -9999, "units": "K"})
    fine = super_resolve(given, (2, 3)).to_xarray()
    assert (fine.name, fine.attrs, int(fine.isnull().sum())) == ("red", {"units": "K"}, 6)
    np.testing.assert_allclose(fine.y, 885 - 30 * np.arange(32))
    np.testing.assert_allclose(fine.x, 110 + 20 * np.arange(48))
    assert fine.spatial_ref.attrs == {
        "crs_wkt": "WKT",
        "GeoTransform": "100.0 20.0 0.0 900.0 0.0 -30.0",
    }
    with pytest.raises(ValueError, match="DataArray"):
        super_resolve(seen(12)).to_xarray()


def test_the_hidden_twins_that_macos_leaves_are_no_part_of_a_product():
    folder = Path("S2.SAFE/GRANULE/L2A/IMG_DATA")
    for band, step in [("B02", 2), ("B8A", 4)]:
        save(folder / f"T33UUU_{band}.tif", seen(step), step)
    (folder / "._T33UUU_B02.tif").write_bytes(b"\0\5\x16\7")
    assert run("S2.SAFE -o out.tif --auto --prior gradient") == 0


def test_the_hidden_twin_of_a_metadata_file_does_not_stand_for_it():
    Path("._LC08_MTL.txt").write_bytes(b"\0\5\x16\7")
    Path("LC08_MTL.txt").write_text("REFLECTANCE_MULT_BAND_4 = 2\nREFLECTANCE_ADD_BAND_4 = -1\n")
    assert Radiometry.read(metadata_in(Path())).scales == {"B4": (2, -1)}


@pytest.mark.parametrize("name", ["S2.SAFE", "S2.zip"])
def test_a_product_without_auto_asks_for_it(name, capsys):
    with zipfile.ZipFile("S2.zip", "w") as archive:
        for band, step in [("B02", 2), ("B8A", 4)]:
            save(path := f"S2.SAFE/GRANULE/L2A/IMG_DATA/T33UUU_{band}.tif", seen(step), step)
            archive.write(path)
    assert run(f"{name} -o out.tif") == 1
    assert "--auto" in capsys.readouterr().err


@pytest.mark.parametrize(
    "content", [b"", b"GROUP = A\n  END_GROUP = B\n", b"REFLECTANCE_MULT_BAND_4 = 2,0E-05"]
)
def test_a_landsat_metadata_file_that_cannot_be_read_is_refused(content):
    Path("LC08_MTL.txt").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        Radiometry.read(Path("LC08_MTL.txt"))
    Path("LC08_MTL.txt").write_bytes(b"GROUP = A\r\nEND_GROUP = A\r\nEND\0\0")
    assert Radiometry.read(Path("LC08_MTL.txt")) == Radiometry()


def test_a_product_with_damaged_metadata_is_not_run_band_by_band(capsys):
    save("scene/LC08_L1TP_B4.TIF", seen(4), 4)
    save("scene/LC08_L1TP_B8.TIF", seen(2), 2)
    Path("scene/LC08_L1TP_MTL.txt").touch()
    assert run("scene -o out --auto --prior gradient") == 1
    assert "MTL.txt is damaged" in capsys.readouterr().err


def test_a_map_of_class_codes_is_refused_but_no_coarsely_rounded_band(capsys):
    fields = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(5, 64, 64)), (0, 3, 3))
    save("cover.tif", np.array([1, 2, 3, 4, 5])[fields.argmax(0)], 6, dtype="uint8")
    assert run("cover.tif -o out.tif") == 1 and "classes" in capsys.readouterr().err
    assert run("cover.tif -o out.tif --mtf 0.3") == 0
    save("rounded.tif", seen(2) // 500, 2, dtype="uint8")
    assert run("rounded.tif -o other.tif") == 0


def labelled(values, step, start=0, ending=""):
    xarray, places = (
        pytest.importorskip("xarray"),
        5 * (start + step * (np.arange(len(values)) + 0.5)),
    )
    crs = (), 0, {"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt(), "GeoTransform": "0 1 0 0 0 -1"}
    coords = {f"y{ending}": NORTH - places, f"x{ending}": EAST + places, "spatial_ref": crs}
    return xarray.DataArray(values.round().astype("f4"), coords, (f"y{ending}", f"x{ending}"))


def test_a_dataarray_has_its_plane_by_name_and_its_guide_by_coordinates():
    band, guide = labelled(seen(4), 4), labelled(seen(2), 2)
    expected = super_resolve(band.data, guides=guide.data).image
    wider = guide.pad(y=3, x=3, mode="edge").assign_coords(
        y=NORTH + 25 - 10 * np.arange(102), x=EAST - 25 + 10 * np.arange(102)
    )
    result = super_resolve(band.expand_dims("band", -1), guides=wider[::-1].T).to_xarray()
    assert result.dims == ("y", "x", "band")
    np.testing.assert_allclose(result[..., 0], expected, atol=0.01)
    with pytest.raises(ValueError, match="does not lie over"):
        super_resolve(band, guides=guide.assign_coords(x=guide.x + 5000))


def test_a_dataset_of_several_resolutions_gives_what_its_files_give():
    xarray, steps = pytest.importorskip("xarray"), {"B02": 2, "B11": 4, "SCL": 4}
    planes = {name: seen(step) for name, step in steps.items()}
    planes["SCL"] = np.where(np.indices((48, 48))[0] < 12, 9, 4)
    for name, step in steps.items():
        save(f"sentinel2/T_{name}.tif", planes[name], step)
    given = {name: labelled(planes[name], step, 0, f"_{step}") for name, step in steps.items()}
    dataset = xarray.Dataset(given, attrs={"platform": "Sentinel-2A"})
    dataset.B11.attrs["units"] = "counts"
    result = super_resolve_dataset(dataset, prior="gradient")
    super_resolve_file("sentinel2", "out.tif", auto=True, prior="gradient")
    np.testing.assert_allclose(result.to_dataarray(), read_image("out.tif").data, atol=0.01)
    assert list(result) == ["B02", "B11"] and result.B11.attrs == {"units": "counts"}
    xarray.testing.assert_allclose(result.B02, dataset.B02)
    assert result.spatial_ref.GeoTransform == "500000.0 10.0 0.0 5000000.0 0.0 -10.0"
    assert json.loads(result.rwpsr)["cloud_mask"] == "SCL"
    with pytest.raises(ValueError, match="super_resolve_dataset"):
        super_resolve(dataset)
