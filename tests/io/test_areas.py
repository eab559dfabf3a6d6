"""Areas of interest, and bands that were enlarged before they came."""

import json
from pathlib import Path

import numpy as np
import pytest
from map_files import EAST, NORTH, error, rasterio, run, save, seen
from scipy import ndimage

from napari_rwpsr.core.guides import sample
from napari_rwpsr.io import read_image, write_image
from napari_rwpsr.io.bands.band import bands_of
from napari_rwpsr.io.bands.enlarged import enlargement_of
from napari_rwpsr.io.formats import gdal
from napari_rwpsr.io.support import lazy

warp = pytest.importorskip("rasterio.warp")

AUTO, TILE = "--auto --prior gradient", "T33UUU_20240101T101010"
BOX = f"{EAST + 400},{NORTH - 520},{EAST + 500},{NORTH - 440}"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(f"scene/{TILE}_B02.tif", seen(2), 2)
    save(f"scene/{TILE}_B11.tif", seen(4), 4)


def save_larger(times):
    rng = np.random.default_rng(0)
    for name, step in (("B02", 2), ("B11", 4)):
        values = np.pad(seen(step), (0, (times - 1) * len(seen(step))), "symmetric")
        save(f"scene/{TILE}_{name}.tif", rng.normal(values, 10), step, tiled=True)


@pytest.mark.parametrize("source", ["scene", f"scene/{TILE}_B11.tif"])
def test_a_box_is_that_part_of_the_whole(source):
    save_larger(4)
    assert run(f"{source} -o whole.tif {AUTO}") == 0
    assert run(f"{source} -o part.tif {AUTO} --bbox {BOX} --uncertainty") == 0
    whole, part = read_image("whole.tif").data, read_image("part.tif")
    assert part.calibration.geo.transform == (10, 0, EAST + 400, 0, -10, NORTH - 440)
    assert np.std(part.data - whole[..., 44:52, 40:50]) < 0.002 * whole.std()
    assert part.record["mu"] == read_image("whole.tif").record["mu"]
    if source == "scene":  # its bands have guides
        assert not Path("part_uncertainty.tif").exists()
    else:
        assert read_image("part_uncertainty.tif").calibration.geo == part.calibration.geo
    assert run(f"{source} -o part.tif {AUTO} --bbox {BOX} --skip-existing") == 0
    assert run(f"{source} -o part.tif {AUTO} --skip-existing") == 1


def test_a_box_reads_little_of_a_large_scene(monkeypatch):
    save_larger(24)
    monkeypatch.setattr(lazy, "_SIDE", 256)  # of what is read at once
    monkeypatch.setattr(sample, "_INPUT_PIXELS", 2**13)  # so that this scene counts as large
    sizes, read = [], gdal._read_bands

    def counted(*arguments):
        sizes.append((block := read(*arguments)).size)
        return block

    monkeypatch.setattr(gdal, "_read_bands", counted)
    assert run(f"scene -o part.tif {AUTO} --bbox {BOX}") == 0
    assert 0 < sum(sizes) < 0.6 * 2304**2  # the box, and scattered windows to decide on


def in_degrees(*points):
    east, north = np.transpose(points) * [[1], [-1]] + [[EAST], [NORTH]]
    return np.transpose(warp.transform("EPSG:32633", "EPSG:4326", east, north)).tolist()


def test_a_polygon_in_degrees_keeps_the_pixels_inside_it():
    outline = in_degrees((100, 100), (301, 100), (100, 301), (100, 100))
    hole = in_degrees((120, 120), (140, 120), (140, 140), (120, 140), (120, 120))
    feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [outline, hole]}}
    Path("field.json").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    assert run(f"scene -o part.tif {AUTO} --aoi field.json") == 0
    part, inside = read_image("part.tif"), np.indices((20, 20)).sum(0) < 20
    inside[2:4, 2:4] = False
    assert part.calibration.geo.transform == (10, 0, EAST + 100, 0, -10, NORTH - 100)
    np.testing.assert_array_equal(
        part.data[0], np.where(inside, seen(2).round()[10:30, 10:30], np.nan)
    )


def test_a_box_in_degrees_may_lie_west_of_greenwich():
    save("west.tif", seen(4), 4, crs="EPSG:32629")  # 24 degrees west of zone 33
    (west, south), (east, north) = in_degrees((200, 400), (400, 200))
    box = f"--bbox {west - 24},{south},{east - 24},{north} --bbox-crs EPSG:4326"
    assert run(f"west.tif -o part.tif {box}") == 0
    part = read_image("part.tif")
    assert part.data.shape == (20, 20) and part.calibration.geo.transform[2] == EAST + 200


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("scene --bbox 15,45,15.1,45.1", "spans 500000,4999040,500960,5000000"),
        ("scene --bbox 2,0,1,1", "west below east"),
        ("scene --bbox 0,0,1,1 --bbox-crs nonsense", "unknown"),
        ("scene --bbox-crs EPSG:4326", "belongs to --bbox"),
        ("scene --aoi point.json", "no polygon"),
        ("scene --aoi metres.json", "not longitude and latitude"),
        ("plain.npy --bbox 0,0,1,1", "no place on a map"),
    ],
)
def test_an_area_that_cannot_be_meant_is_refused(flags, cause, capsys):
    np.save("plain.npy", seen(4))
    Path("point.json").write_text('{"type": "Point", "coordinates": [15, 45]}')
    ring = [[EAST, NORTH], [EAST + 90, NORTH], [EAST, NORTH - 90]]
    Path("metres.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    assert run(f"{flags} -o out.tif {AUTO}") != 0
    assert cause in capsys.readouterr().err and not Path("out.tif").exists()


def repeated(values, times):
    return values.repeat(times, 0).repeat(times, 1)


def test_repeated_pixels_give_what_the_band_itself_gives_on_the_files_own_extent():
    save("band.tif", seen(6), 6)
    save("repeated.tif", repeated(seen(6), 3)[1:-1, 1:-1], 2, 2)  # the edges cut its blocks
    assert run(f"band.tif -o want.tif {AUTO} --factor 3") == 0
    assert run(f"repeated.tif -o got.tif {AUTO}") == 0
    got = read_image("got.tif")
    assert got.calibration.geo.transform == pytest.approx((10, 0, EAST + 10, 0, -10, NORTH - 10))
    np.testing.assert_allclose(got.data, read_image("want.tif").data[1:-1, 1:-1], atol=0.01)
    assert any("enlarged 3 times" in note for note in got.record["notes"])


def test_a_stack_of_bands_of_two_resolutions_is_a_product():
    own = read_image(f"scene/{TILE}_B02.tif").calibration
    bands = np.stack([seen(2), repeated(seen(4), 2)]).round()
    names = [
        read_image(path).calibration.placed(own.geo) for path in sorted(Path("scene").iterdir())
    ]
    write_image("export.tif", bands, own.joined(names), dtype="uint16")
    assert run(f"scene -o want.tif {AUTO}") == 0 and run(f"export.tif -o got.tif {AUTO}") == 0
    np.testing.assert_allclose(read_image("got.tif").data, read_image("want.tif").data, atol=0.01)


def test_a_thermal_band_is_solved_from_its_own_resolution():
    delivered = ndimage.zoom(seen(18), 3, grid_mode=True, mode="nearest")
    save("landsat/LC08_L1TP_B10.TIF", delivered, 6)
    save("landsat/LC08_L1TP_B8.TIF", seen(3)[:60, :60], 3)
    assert run(f"landsat -o out.tif {AUTO} --bands B10") == 0
    assert run(f"landsat -o plain.tif {AUTO} --bands B10 --mtf 0.3") == 0  # for the file's pixels
    guide = "--guide landsat/LC08_L1TP_B8.TIF"
    assert run(f"landsat/LC08_L1TP_B10.TIF -o asked.tif {AUTO} {guide}") == 0
    results = [read_image(f"{name}.tif") for name in ("out", "plain", "asked")]
    got, plain, asked = (error(one.data, seen(3)[:60, :60]) for one in results)
    assert got < 0.9 * plain and asked < 0.5 * plain
    assert [one.record["ran"][0]["guided"] for one in results] == [False, False, True]


@pytest.mark.parametrize("method", ["nearest", "bilinear"])
def test_an_export_in_degrees_is_recognised(method):
    from rasterio.vrt import WarpedVRT

    ((west, north),), step = in_degrees((0, 0)), 10 / 111_195
    place = {"transform": rasterio.Affine(step, 0, west, 0, -step, north), "width": 130}
    place |= {"height": 90, "crs": "EPSG:4326", "resampling": warp.Resampling[method]}
    with rasterio.open(f"scene/{TILE}_B11.tif") as band, WarpedVRT(band, **place) as export:
        pytest.importorskip("rasterio.shutil").copy(export, f"{TILE}_B11.tif", driver="GTiff")
    found = enlargement_of(*bands_of(Path(f"{TILE}_B11.tif")))
    assert found.ratios == pytest.approx((2, 2 / np.cos(np.radians(north))), abs=0.05)


def test_real_detail_and_chance_ties_are_not_taken_for_enlargement():
    noise = np.random.default_rng(0).normal(size=(96, 96))
    save(f"{TILE}_B12.tif", seen(2) + 30 * noise, 2)  # as another program might sharpen it
    save("dark.tif", seen(2) / 300 + noise / 4, 2)
    for name in (f"{TILE}_B12.tif", "dark.tif"):
        assert not enlargement_of(*bands_of(Path(name)))


def test_polygons_beyond_the_scene_are_left_out_and_an_area_needs_a_pixel(capsys):
    def square(east, south):
        corners = ((0, 0), (100, 0), (100, 100), (0, 100), (0, 0))
        return [in_degrees(*((east + x, south + y) for x, y in corners))]

    def cut_to(name, *polygons):
        Path("a.json").write_text(json.dumps({"type": "MultiPolygon", "coordinates": polygons}))
        return run(f"band.tif -o {name}.tif --aoi a.json")

    save("band.tif", seen(4), 4)
    far = [[[103, 1], [104, 1], [104, 2], [103, 1]]]
    assert cut_to("alone", square(200, 200)) == cut_to("both", square(200, 200), far) == 0
    np.testing.assert_array_equal(read_image("both.tif").data, read_image("alone.tif").data)
    around = [*square(-500, -500)[0][:1], *in_degrees((1500, -500), (1500, -400), (-400, -400))]
    corner = [[*around, *in_degrees((-400, 1500), (-500, 1500))]]
    assert cut_to("none", square(-500, 200), square(2000, 200)) == cut_to("none", corner) == 1
    assert capsys.readouterr().err.count("holds no pixel") == 2
