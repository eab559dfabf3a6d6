"""--fuse and --align-beads, from files to files."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from map_files import GROUND, error, rasterio, run, save, seen

from napari_rwpsr import measure_alignment
from napari_rwpsr.cli import main
from napari_rwpsr.io import Calibration, load_recipe, read_image, super_resolve_file, write_image
from napari_rwpsr.io.metadata.acquisition import Channel
from napari_rwpsr.plugin import samples

pytestmark = pytest.mark.usefixtures("hasty")

TRUTH = GROUND.reshape(96, 2, 96, 2).mean((1, 3))
FUSE = "--fuse --psf-sigma 0.4"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def band(step=4, start=0, across=0):
    """Returns a noisy view that begins at this row, and `across` columns further."""
    values = seen(step, start)
    if across:
        spread = np.arange(len(values)) + across / step
        values = np.array([np.interp(spread, np.arange(len(row)), row) for row in values])
    return values + np.random.default_rng(start).normal(0, 3, values.shape)


def test_dates_of_other_extents_fuse_onto_the_first_ones_grid(capsys):
    for number, start in enumerate((0, 18, 5, 3)):
        save(f"dates/d{9 + number}.tif", band(4, start), 4, start)
    assert main(f"run dates -o out {FUSE} --report --uncertainty --curves".split()) == 0
    said = capsys.readouterr().out
    assert "d9.tif and 3 more -> " in said and "from d9.tif, d10.tif, d11.tif, d12.tif." in said
    result, first = read_image("out/dates_fused_rwpsr.tif"), read_image("dates/d9.tif")
    assert result.calibration.geo.transform == (10, 0, 500_000, 0, -10, 5_000_000)
    assert result.record["dates"] == ["d9.tif", "d10.tif", "d11.tif", "d12.tif"]
    fractions = np.array(result.record["fused"]["shifts"])
    np.testing.assert_allclose(fractions % 1, np.outer([0, 0.5, 0.25, 0.75], (1, 1)), atol=0.03)
    assert run("dates/d9.tif -o one.tif --psf-sigma 0.4") == 0
    assert error(result.data, TRUTH) < 0.9 * error(read_image("one.tif").data, TRUTH)
    assert read_image("out/dates_fused_rwpsr_uncertainty.tif").data.shape == (96, 96)

    record = super_resolve_file("dates", "again.tif", load_recipe("out/dates_fused_rwpsr.tif"))
    np.testing.assert_array_equal(read_image("again.tif").data, result.data)
    assert record["fingerprint"]["input"] == result.record["fingerprint"]["input"]
    assert run(f"dates -o out {FUSE} --skip-existing") == 0
    assert run("dates -o like.tif --same-as again.tif --bbox 500200,4999200,500800,4999800") == 0
    like = read_image("like.tif")
    assert like.record["mu"] == record["mu"] and error(like.data, result.data[20:80, 20:80]) < 3

    assert run(f"dates -o dates/d11.tif {FUSE} --overwrite") == 1
    np.testing.assert_array_equal(read_image("dates/d9.tif").data, first.data)
    save("dates/d12.tif", band(4, 1), 4, 1)
    assert run(f"dates -o out {FUSE} --skip-existing") == 1
    assert "was not made from this" in capsys.readouterr().err


def test_products_fuse_band_by_band_without_their_clouds_and_in_one_unit(capsys):
    for number, start in enumerate((0, 2)):
        for name, step in (("B03", 4), ("B04", 4), ("B11", 8)):
            values = band(step, start) + 1000 * number
            values[:10] += 40 * number  # too faint and wide to be found without its mask
            save(f"d{number}/T33UUB_{name}.tif", values, step, start)
            with rasterio.open(f"d{number}/T33UUB_{name}.tif", "r+") as file:
                file.scales, file.offsets = (1e-4,), (-0.1 * number,)
        classes = np.where(np.arange(24)[:, None] < 5 * number, 9, 4) + np.zeros(24)
        save(f"d{number}/T33UUB_SCL.tif", classes, 8)
    shutil.make_archive("d1", "zip", "d1")
    assert run(f"d0 d1.zip -o out.tif {FUSE}") == 0
    result = read_image("out.tif")
    assert result.calibration.channel_names == ("B03", "B04")
    assert abs((result.transposed("CYX").data - TRUTH)[:, :16].mean()) < 12
    assert "so not B11" in capsys.readouterr().err
    for flags, words in (
        (f"d0 d1 {FUSE} --bands B04,B11", "each resolution"),
        (f"d0/T33UUB_B03.tif d1/T33UUB_B04.tif {FUSE}", "first date's bands"),
        (f"d0 {FUSE}", "give several frames"),
        ("d0 d1 --auto --time", "use --fuse"),
    ):
        assert run(f"{flags} -o bad") == 1
        assert words in capsys.readouterr().err


def test_each_movie_is_fused_by_itself_and_loose_frames_together():
    movie = np.array([band(4, 0, across)[:20, :20] for across in (0, 2)], "f4")
    calibration = Calibration("TYX", (2, 0.2, 0.2), ("s", "um", "um"))
    for name in "ab":
        write_image(f"movies/{name}.ome.tif", movie, calibration)
    for at, frame in enumerate(movie):
        write_image(f"burst/img{at}.ome.tif", frame, calibration.without_axes([0]))
    assert run(f"movies -o out {FUSE}") == run(f"burst -o burst.ome.tif {FUSE}") == 0
    result = read_image("out/b_rwpsr.ome.tif")
    assert (result.calibration.axes, result.calibration.scale) == ("YX", (0.1, 0.1))
    np.testing.assert_array_equal(read_image("burst.ome.tif").data, result.data)


def test_one_calibration_aligns_a_study_whatever_the_order_of_its_channels(capsys):
    beads, _ = samples.two_colours()
    beads = replace(beads, image=beads.image[:, 88:168, 88:168])
    write_image("beads.ome.tif", beads.image, beads.calibration)
    write_image("in/a.ome.tif", beads.image, beads.calibration)
    own = beads.calibration.acquisition
    swapped = replace(own, channels=(Channel(transmitted=True), *own.channels[::-1]))
    turned = replace(beads.calibration, channel_names=(), acquisition=swapped)
    write_image("in/b.ome.tif", beads.image[[0, 1, 0]], turned)
    assert (
        run("in/a.ome.tif -o a.ome.tif --align-beads beads.ome.tif --save-recipe r.json --mu 30")
        == 0
    )
    assert json.loads(Path("r.json").read_text())["alignment"][1]["emission_nm"] == 610
    assert run("in/b.ome.tif -o b.ome.tif --recipe r.json --tile-size 40") == 0
    a, b = read_image("a.ome.tif"), read_image("b.ome.tif")
    assert abs(measure_alignment(a.data)[1].matrix * (40, 40, 1)).max() < 0.1
    np.testing.assert_allclose(b.data[[2, 1]], a.data, atol=3, rtol=0.01)
    assert "is left on beads that were held out" in " ".join(a.record["notes"])
    super_resolve_file("in/a.ome.tif", "c.ome.tif", align_beads="beads.ome.tif", mu=30)
    np.testing.assert_array_equal(read_image("c.ome.tif").data, a.data)
    assert not capsys.readouterr().err

    far = replace(own, channels=(own.channels[0], Channel(700)))
    write_image("far.ome.tif", beads.image, replace(turned, acquisition=far))
    assert run("far.ome.tif -o d.ome.tif --recipe r.json") == 1
    assert "do not match" in capsys.readouterr().err
    assert run("in/a.ome.tif -o beads.ome.tif --align-beads beads.ome.tif --overwrite") == 1
