"""Products as they are downloaded: archives, metadata files, STAC items and their masks."""

import gzip
import io
import json
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from map_files import rasterio, run, save, seen

from napari_rwpsr.core.support.progress import SILENT
from napari_rwpsr.io import read_image
from napari_rwpsr.io.bands import product as archives
from napari_rwpsr.io.bands.metadata import Radiometry
from napari_rwpsr.io.bands.product import is_product, read_product

SCENE = "LC08_L1TP_090084_20160121_20200907_02_T1"
MTL = """GROUP = LANDSAT_METADATA_FILE
  REFLECTANCE_MULT_BAND_4 = 2.0000E-05
  REFLECTANCE_ADD_BAND_4 = -0.010000
END_GROUP = LANDSAT_METADATA_FILE
END
"""


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scratch").mkdir()


def landsat(folder="scene", scene=SCENE):
    save(f"{folder}/{scene}_B4.TIF", seen(6), 6)
    save(f"{folder}/{scene}_B8.TIF", seen(3), 3)
    Path(f"{folder}/{scene}_MTL.txt").write_text(MTL)
    return Path(folder)


def opened(source):
    assert is_product(Path(source))
    return read_product(Path(source), Path("scratch"), SILENT)


def scaling(band):
    return (*band.calibration.value_scales, *band.calibration.value_offsets)


def wavelength(band):
    return float(band.calibration.acquisition.of_channel(0).tags["CENTRAL_WAVELENGTH_UM"])


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
def test_an_archive_gives_the_bands_of_its_folder(kind):
    red, pan = opened(shutil.make_archive(SCENE, kind, landsat())).bands
    assert (red.name, pan.name, scaling(red)) == ("B4", "B8", (2e-5, -0.01))
    np.testing.assert_array_equal(red.plane, seen(6).round())


def test_the_output_is_named_after_the_product_and_carries_wavelengths():
    shutil.make_archive(SCENE, "gztar", landsat())
    assert run(f"{SCENE}.tar.gz -o out --auto --prior gradient") == 0
    with rasterio.open(f"out/{SCENE}_rwpsr.tif") as file:
        centres = [file.tags(band, ns="IMAGERY") for band in file.indexes]
        assert centres == [{"CENTRAL_WAVELENGTH_UM": "0.655"}, {"CENTRAL_WAVELENGTH_UM": "0.59"}]
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.scales[0] == 2e-5
        assert file.descriptions == ("B4", "B8") and file.tags(1)["rwpsr_band"] == "B4"
    assert run(f"out/{SCENE}_rwpsr.tif -o again.tif --factor 1") == 0
    with rasterio.open("again.tif") as file:
        assert [file.tags(band, ns="IMAGERY") for band in file.indexes] == centres


@pytest.mark.parametrize("stray", ["up", "absolute", "link", "zip"])
def test_no_member_is_written_outside_our_folder(stray, tmp_path):
    outside = tmp_path / "stray_B4.TIF"
    name = {"absolute": str(outside), "link": outside.name}.get(stray, f"../../{outside.name}")
    if stray == "zip":
        with zipfile.ZipFile(source := "bad.zip", "w") as archive:
            archive.writestr(name, b"x")
    else:
        member = tarfile.TarInfo(name)
        if stray == "link":
            member.type, member.linkname = tarfile.SYMTYPE, str(outside)
        with tarfile.open(source := "bad.tar", "w") as archive:
            archive.addfile(member, io.BytesIO())
    with pytest.raises(ValueError, match="outside the product's folder"):
        opened(source)
    assert not list(tmp_path.rglob(outside.name))


@pytest.mark.parametrize("kind", ["gztar", "zip"])
def test_an_archive_that_inflates_beyond_belief_is_refused(kind, monkeypatch):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", 2**20)
    Path("bomb").mkdir()
    Path("bomb/a_B4.TIF").write_bytes(bytes(2**22))
    with pytest.raises(ValueError, match="would unpack to over"):
        opened(shutil.make_archive("bomb", kind, "bomb"))
    assert not list(Path("scratch").rglob("*.TIF"))


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip", "tar, between members"])
def test_a_download_that_was_cut_short_is_named_as_such(kind):
    source = Path(shutil.make_archive(SCENE, kind.partition(",")[0], landsat()))
    end = source.stat().st_size // 2
    if "between" in kind:
        with tarfile.open(source) as archive:
            end = archive.getmembers()[-1].offset
    source.write_bytes(source.read_bytes()[:end])
    with pytest.raises(ValueError, match=r"damaged.*Download it again"):
        opened(source)


@pytest.mark.parametrize("ending", ["_rwpsr", "_rwpsr_uncertainty"])
def test_our_own_outputs_among_the_bands_are_not_bands(ending):
    save("scene/coarse.tif", seen(6), 6)
    save("scene/fine.tif", seen(3), 3)
    save(f"scene/coarse{ending}.tif", seen(3), 3)
    assert len(opened("scene").bands) == 2


def test_an_mtl_picks_its_scene_out_of_several():
    other = SCENE.replace("090084", "090085")
    landsat(scene=other)
    Path(f"scene/{other}_MTL.txt").write_text(MTL.replace("2.0", "3.0"), "utf-16")
    assert not is_product(landsat())
    red, _ = opened(f"scene/{other}_MTL.txt").bands
    assert red.path.name.startswith(other) and scaling(red) == (3e-5, -0.01)
    assert run(f"scene/{other}_MTL.txt -o out.tif") == 1  # it needs --auto


def test_each_form_of_a_level_2_mtl_gives_level_2_scales():
    groups = {
        group: {"REFLECTANCE_MULT_BAND_4": scale, "REFLECTANCE_ADD_BAND_4": offset}
        for group, scale, offset in [("LEVEL1_A", "2e-5", "-0.1"), ("LEVEL2_B", "2.75e-5", "-0.2")]
    }
    Path("a_MTL.json").write_text(json.dumps({"LANDSAT_METADATA_FILE": groups}))

    def as_xml(entries):
        if isinstance(entries, str):
            return entries
        return "".join(f"<{key}>{as_xml(value)}</{key}>" for key, value in entries.items())

    Path("a_MTL.xml").write_text(as_xml({"LANDSAT_METADATA_FILE": groups}))
    for name in ("a_MTL.json", "a_MTL.xml"):
        assert Radiometry.read(Path(name)).scales == {"B4": (2.75e-5, -0.2)}


@pytest.mark.parametrize("kind", ["", "gztar"])
def test_collection_1s_gzipped_gap_masks_are_read(kind):
    scene, measured = SCENE.replace("LC08", "LE07"), np.indices((32, 32))[0] % 8 > 0
    save("mask.tif", measured, 6, dtype="uint8")
    (folder := landsat(scene=scene) / "gap_mask").mkdir()
    (folder / f"{scene}_GM_B4.TIF.gz").write_bytes(gzip.compress(Path("mask.tif").read_bytes()))
    red, _ = opened(shutil.make_archive(scene, kind, "scene") if kind else "scene").bands
    np.testing.assert_array_equal(red.plane, seen(6).round() * measured)


@pytest.mark.parametrize(("clear", "cloud"), [(2720, 2800), (20512, 53248), (20496, 36864)])
def test_a_bqa_of_either_age_marks_the_clouds(clear, cloud):
    cloudy = np.indices((32, 32))[0] < 16
    save(f"{landsat()}/renamed_BQA.TIF", np.where(cloudy, cloud, clear), 6)
    product = opened("scene")
    sky = product.cloud_mask.clear_sky(product.bands[0].grid)
    np.testing.assert_array_equal(np.isnan(sky), cloudy)


def test_collection_1s_surface_reflectance_has_not_level_1s_scale():
    for band in (4, 5):
        save(f"scene/{SCENE}_sr_band{band}.tif", seen(6), 6, dtype="int16")
    Path(f"scene/{SCENE}_MTL.txt").write_text(MTL)
    assert [scaling(band) for band in opened("scene").bands] == [(1e-4, 0)] * 2


def test_an_archives_long_folders_are_unpacked_under_short_names():
    safe = "S2B_MSIL2A_20240601T101559_N0510_R065_T33UUU_20240601T124515.SAFE"
    for band, step in (("B04", 2), ("B11", 4)):
        inside = f"{safe}/GRANULE/L2A_T33UUU_A037799_20240601T102222/IMG_DATA/R{5 * step}m"
        save(f"{inside}/T33UUU_20240601T101559_{band}_{5 * step}m.tif", seen(step), step)
    red, _ = opened(shutil.make_archive(safe, "zip", ".", safe)).bands
    assert len(str(red.path)) < 150 and red.calibration.acquisition.date == "2024-06-01T10:15:59Z"


def test_a_band_is_the_same_whichever_are_asked_for_and_keeps_its_date():
    when = '  DATE_ACQUIRED = 2016-01-21\n  SCENE_CENTER_TIME = "23:50:23.0544350Z"\n'
    (landsat() / f"{SCENE}_MTL.txt").write_text(MTL.replace("END_GROUP", f"{when}END_GROUP"))
    save(f"scene/{SCENE}_B5.TIF", np.roll(seen(6), 1, 0), 6)  # with a shift and a blur of its own
    save(f"scene/{SCENE}_B10.TIF", seen(6), 6)
    results = []
    for bands in ("B4,B10", "B5,B4,B10"):
        assert run(f"scene -o {len(bands)}.tif --auto --prior gradient --bands {bands}") == 0
        results.append(read_image(f"{len(bands)}.tif"))
    np.testing.assert_array_equal(results[0].data, results[1].data[1:])
    record, date = results[1].record, results[1].calibration.acquisition.date
    assert [band["guides"] for band in record["bands"]] == [["B8"], ["B8"], []]
    assert date == record["acquired"] == "2016-01-21T23:50:23Z"


def test_a_gap_mask_is_no_band_and_marks_what_was_not_measured():
    scene, measured = SCENE.replace("LC08", "LE07"), np.indices((32, 32))[0] % 8 > 0
    save(f"scene/{scene}_GM_B4.TIF", measured, 6, dtype="uint8")
    red, pan, mask = opened(landsat(scene=scene)).bands
    assert mask.is_auxiliary and red.calibration.nodata == 0 and np.asarray(pan.plane).all()
    np.testing.assert_array_equal(red.plane, seen(6).round() * measured)


def test_each_sentinel_band_comes_from_the_file_of_its_own_resolution():
    for band, step in [("B01", 4), ("B01", 12), ("B02", 2), ("B02", 4)]:
        name = f"T33UUU_20240101T101010_{band}_{5 * step}m.tif"
        save(f"S2.SAFE/GRANULE/L1C/IMG_DATA/{name}", seen(step), step)
    save("S2.SAFE/GRANULE/L1C/QI_DATA/MSK_CLASSI_B00.jp2", 0 * seen(12), 12)
    Path("S2.SAFE/MTD_MSIL1C.xml").write_text(
        '<a><Spectral_Information physicalBand="B1"><Wavelength><CENTRAL>442.7</CENTRAL>'
        "</Wavelength></Spectral_Information></a>"
    )
    product = opened("S2.SAFE/MTD_MSIL1C.xml")
    assert [(b.pixel, wavelength(b)) for b in product.bands] == [(60, 0.4427), (10, 0.49)]
    assert product.cloud_mask.kind == "MSK_CLASSI"


def item(assets, **more):
    about = {"platform": "sentinel-2b"}
    content = {"type": "Feature", "stac_version": "1.0.0", "id": "a", "properties": about}
    Path("item.json").write_text(json.dumps(content | {"assets": assets} | more))
    return "item.json"


def test_a_stac_item_names_and_scales_its_bands():
    for name, step in [("red band", 2), ("swir", 4), ("classes", 4), ("visual", 2)]:
        save(f"{name}.tif", seen(step), step)
    assets = {
        "red": {
            "href": "./red%20band.tif",
            "eo:bands": [{"name": "B04", "center_wavelength": 0.6649}],
            "raster:bands": [{"scale": 1e-4, "offset": -0.1, "nodata": 7}],
        },
        "swir16": {  # in the style of version 1.1, and downloaded beside its item
            "href": "s3://bucket/scene/swir.tif",
            "raster:scale": 2e-4,
            "bands": [{"name": "B11", "eo:full_width_half_max": 0.143}],
        },
        "scl": {"href": "classes.tif", "roles": ["data"]},
        "visual": {"href": "visual.tif", "roles": ["visual"]},
        "nir": {"href": "s3://bucket/scene/B08.tif"},
    }
    product = opened(item(assets))
    red, swir, classes = product.bands
    assert (red.name, scaling(red), wavelength(red)) == ("B04", (1e-4, -0.1), 0.6649)
    assert (swir.name, scaling(swir), wavelength(swir)) == ("B11", (2e-4, 0), 1.61)
    assert (red.calibration.nodata, swir.calibration.acquisition.sensor) == (7, "Sentinel-2")
    applied = {"platform": "sentinel-2b", "earthsearch:boa_offset_applied": True}
    assert scaling(opened(item(assets, properties=applied)).bands[0]) == (1e-4, 0)
    assert product.cloud_mask[:2] == (classes.path, "SCL") and "nir" in product.notes[0]


def sentinel_assets(ending="tif", ground=0, **more):
    bands = {"nir": (0.842, 2), "red": (0.665, 2), "rededge1": (0.704, 4)}
    for name, (_, step) in bands.items():
        save(f"{name}.{ending}", seen(step) + ground * (name == "red"), step)
    return {
        name: {"href": f"{name}.{ending}", "eo:center_wavelength": centre, **more}
        for name, (centre, _) in bands.items()
    }


@pytest.mark.parametrize(
    ("ending", "ground", "applied", "offset"),
    [("tif", 0, False, -0.1), ("tif", 0, True, 0), ("jp2", 0, True, -0.1), ("tif", -990, False, 0)],
)
def test_the_offset_is_decided_once_for_a_scene(ending, ground, applied, offset):
    assets = sentinel_assets(ending, ground, **{"raster:scale": 1e-4, "raster:offset": -0.1})
    about = {"platform": "sentinel-2b", "earthsearch:boa_offset_applied": applied}
    product = opened(item(assets, properties=about))
    assert [band.name for band in product.bands] == ["red", "rededge1", "nir"]
    assert [scaling(band) for band in product.bands] == [(1e-4, offset)] * 3
    assert bool(product.notes) == bool(ground)


def test_another_catalogues_stated_offset_is_kept_and_doubted():
    assets = sentinel_assets("tif", -990, **{"raster:scale": 1e-4, "raster:offset": -0.1})
    product = opened(item(assets, properties={"platform": "sentinel-2b"}))
    assert [scaling(band) for band in product.bands] == [(1e-4, -0.1)] * 3
    assert "much of red negative. It is kept" in product.notes[0]


def test_an_item_without_scales_takes_those_of_its_baseline_or_its_own_mtd():
    about = {"platform": "sentinel-2b", "s2:processing_baseline": "05.10"}
    assert scaling(opened(item(sentinel_assets(), properties=about)).bands[0]) == (1e-4, -0.1)
    save("a_B04.tif", seen(2), 2)
    Path("MTD_MSIL2A.xml").write_text("<a><QUANTIFICATION_VALUE>500</QUANTIFICATION_VALUE></a>")
    assets = {"B04": {"href": "a_B04.tif"}, "metadata": {"href": "MTD_MSIL2A.xml"}}
    assert scaling(opened(item(assets)).bands[0]) == (0.002, 0)


FIGURES = st.sampled_from(["1e999", "NULL", "0", "-1", "0,1", "2016-01-21", "9999-12-31T23:59-12"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | FIGURES | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(FIGURES, inner, max_size=2),
    max_leaves=3,
)
MTL_KEYS = ["REFLECTANCE_MULT_BAND_4", "REFLECTANCE_ADD_BAND_4", "DATE_ACQUIRED", "GROUP", "END"]
STAC_KEYS = ["href", "roles", "bands", "eo:bands", "raster:scale", "raster:offset", "nodata"]
STAC_KEYS += ["datetime", "s2:processing_baseline", "center_wavelength"]


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    save((folder := tmp_path_factory.mktemp("downloads")) / "red.tif", seen(12), 12)
    return folder


@given(st.dictionaries(st.sampled_from(MTL_KEYS), VALUES), st.sampled_from(["txt", "xml", "json"]))
def test_any_mtl_gives_finite_scales_or_a_clear_error(downloads, entries, ending):
    texts = {
        "txt": "".join(f"{key} = {value}\n" for key, value in entries.items()),
        "xml": "<a>" + "".join(f"<{key}>{one}</{key}>" for key, one in entries.items()) + "</a>",
        "json": json.dumps({"LANDSAT_METADATA_FILE": {"group": entries}}),
    }
    (path := downloads / f"a_MTL.{ending}").write_text(texts[ending], errors="replace")
    try:
        assert np.isfinite(list(Radiometry.read(path).scales.values())).all()
    except ValueError as error:
        assert "is damaged" in str(error)


@given(st.dictionaries(st.sampled_from(STAC_KEYS), VALUES, max_size=3))
def test_any_stac_item_gives_a_product_or_a_clear_error(downloads, fields):
    content = {"stac_version": "1.1.0", "id": "a", "properties": {"platform": "sentinel-2a"}}
    content["assets"] = {"red": {"href": "red.tif"} | fields}
    (path := downloads / "item.json").write_text(json.dumps(content))
    try:
        assert read_product(path, downloads, SILENT).bands[0].plane.shape == (16, 16)
    except ValueError as error:
        assert str(downloads) in str(error)


def test_a_stac_item_that_cannot_be_used_says_why():
    with pytest.raises(ValueError, match=r"nothing is fetched\. Download red"):
        opened(item({"red": {"href": "s3://bucket/scene/B04.tif"}}))
    with pytest.raises(ValueError, match="one of its items"):
        opened(item({}, type="Collection"))
    with pytest.raises(ValueError, match="no valid STAC item"):
        opened(item({"red": {"href": "B04.tif", "raster:scale": "0,0001"}}))


def test_the_products_own_cloud_mask_is_used_unless_it_is_declined():
    cloudy = np.indices((32, 32))[0] < 16
    save(f"{landsat()}/{SCENE}_QA_PIXEL.TIF", np.where(cloudy, 22280, 21824), 6)
    flags = {"own": "", "given": f"--cloud-mask scene/{SCENE}_QA_PIXEL.TIF"}
    for name, flag in (flags | {"none": "--cloud-mask none"}).items():
        assert run(f"scene -o {name}.tif --auto --prior gradient {flag}") == 0
    own, given, none = (read_image(f"{name}.tif") for name in ("own", "given", "none"))
    np.testing.assert_array_equal(own.data, given.data)
    errors = [np.std((one.data[0] - seen(3))[:28]) for one in (own, none)]
    assert errors[0] > 2 * errors[1]
    assert own.record["cloud_mask"].endswith("QA_PIXEL.TIF") and "cloud_mask" not in none.record


def test_an_offset_that_the_pixels_belie_is_named_and_flattens_nothing():
    (landsat() / f"{SCENE}_MTL.txt").write_text(MTL.replace("-0.01", "-0.10"))
    assert run("scene -o out.tif --auto --prior gradient") == 0
    result = read_image("out.tif")
    assert "Check the offset" in result.record["bands"][0]["verdict"]
    assert np.std(result.data[0] - seen(3)) < 0.05 * seen(3).std()


@pytest.mark.parametrize("tiles", ["", "--tile-size 16"])
def test_each_band_gets_its_own_verdict_and_ringing_check(tiles):
    noise = np.random.default_rng(0).normal(size=(32, 32))
    save(f"{landsat()}/{SCENE}_B4.TIF", seen(6) + 5 * noise, 6)
    save(f"scene/{SCENE}_B5.TIF", 20000 + 50 * noise.T, 6)  # which the guide cannot explain
    wrong = "--mtf 0.3,0.01,0.3 --mu whiteness,1e7,whiteness"
    assert run(f"scene -o out.tif --auto --prior gradient {wrong} {tiles}") == 0
    record = read_image("out.tif").record
    sound, ringing, copied = (band["verdict"] for band in record["bands"])
    assert "fit" in sound and "ringing" in ringing and copied.startswith("Copied")
    assert record["warnings"] == [f"B5: {ringing}"] and f"B4: {sound}" in record["verdict"]
    each = zip(record["bands"], record["channel_warnings"], strict=True)
    assert {band["name"]: own for band, own in each if own} == {"B5": [ringing]}


@pytest.mark.parametrize(
    ("pattern", "count", "last"),
    [
        ("LC09*.tar", 11, (3.49e-4, 0.1)),
        ("LC08*/*_MTL.xml", 8, (0.00341802, 149)),
        ("LE07*/*_stac.json", 9, (2.2912e-3, -0.013329)),
        ("S2A*/GRANULE/*/MTD_TL.xml", 12, (1e-4, -0.1)),
    ],
)
def test_real_layouts(data_dir, pattern, count, last):
    product = opened(next((data_dir / "products").glob(pattern)))
    bands = [band for band in product.bands if not band.is_auxiliary]
    assert len(bands) == count and all(map(scaling, bands)) and product.cloud_mask
    assert scaling(bands[-1]) == last


def test_an_oversized_metadata_file_is_refused_unread():
    (landsat() / f"{SCENE}_MTL.txt").write_bytes(b"\n" * 5_000_000)
    with pytest.raises(ValueError, match="has 5 MB, and the limit for such a file is 4 MB"):
        opened("scene")
