import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
from sample_files import geotiff, scene

from napari_rwpsr import GaussianPSF, __version__, super_resolve
from napari_rwpsr.cli import main
from napari_rwpsr.io import read_image
from napari_rwpsr.io.formats import geotiff as geotiff_format


@pytest.fixture(autouse=True)
def in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", scene(24, 30))
    geotiff("in/é b.TIF", scene(2, 24, 30))


def run(line, *more):
    return main(["run", *line.split(), *more])


def summary(path="out/rwpsr_summary.csv"):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_file_equals_the_function_and_records_how():
    assert run("in/a.tif -o out.ome.tif --factor 3 --psf-sigma 0.5") == 0
    expected = super_resolve(scene(24, 30), 3, GaussianPSF(0.5))
    assert np.array_equal(tifffile.imread("out.ome.tif"), expected.image)
    record = read_image("out.ome.tif").record
    assert (record["mu"], record["product_version"]) == (expected.mu, __version__)

    assert run("in/a.tif -o again.ome.tif --recipe out.ome.tif") == 0
    assert np.array_equal(tifffile.imread("again.ome.tif"), expected.image)


def test_a_bad_file_does_not_stop_the_batch(capsys):
    Path("in/0 broken.tif").write_bytes(Path("in/a.tif").read_bytes()[:500])
    Path("in/notes.txt").write_text("not an image")
    assert run("in missing.tif -o out --curves") == 1
    assert "0 broken.tif" in capsys.readouterr().err
    rows = summary()
    assert [row["status"] for row in rows] == ["failed", "done", "done", "done", "failed"]
    assert [row["image"] for row in rows[2:4]] == ["channel 0", "channel 1"]
    assert [float(row["mu"]) for row in rows[2:4]] == read_image("out/é b_rwpsr.tif").record["mu"]
    assert "truncated" in rows[0]["error"]
    with PIL.Image.open("out/a_rwpsr_curve.png") as curve:
        assert np.asarray(curve).std() > 0


def test_outputs_are_replaced_only_on_request_and_finished_work_is_skipped(capsys):
    assert run("in/a.tif -o out") == 0
    output = Path("out/a_rwpsr.ome.tif")
    first = output.read_bytes()
    assert run("in/a.tif -o out") == 1
    assert "--overwrite" in capsys.readouterr().err
    for change in ("--factor 3", "--dtype uint16", "--axes XY"):
        assert run(f"in/a.tif -o out --skip-existing {change}") == 1
    assert run("in -o out --skip-existing") == 0
    assert "1 done, 1 skipped" in capsys.readouterr().out
    assert output.read_bytes() == first
    assert [row["status"] for row in summary()] == ["done"] * 3
    assert run("in/a.tif -o out --overwrite --factor 3") == 0
    assert tifffile.imread(output).shape == (72, 90)


def test_an_input_is_never_overwritten(capsys):
    assert run("in/a.tif -o a.zarr --factor 1") == 0
    os.link("in/a.tif", "link.tif")
    before = Path("in/a.tif").read_bytes()
    for line in (
        "in/a.tif -o in/../in/a.tif",
        "in/a.tif -o link.tif",
        "in/a.tif -o out --summary in/a.tif",
        "in/a.tif -o out --save-recipe in/a.tif",
        "a.zarr -o in/a.tif --psf-kernel in/a.tif",
        "a.zarr -o a.zarr/0/inner.tif",
    ):
        assert run(line, "--overwrite") != 0
        assert "would overwrite the input" in capsys.readouterr().err
    assert Path("in/a.tif").read_bytes() == before


def test_a_termination_keeps_finished_work_and_leaves_no_half_file(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            geotiff_format, "_check_complete", lambda _: signal.raise_signal(signal.SIGTERM)
        )
        assert run("in -o out") == 130
    assert set(os.listdir("out")) == {"a_rwpsr.ome.tif", "rwpsr_summary.csv", ".rwpsr-lock"}  # noqa: PTH208
    assert run("in -o out --skip-existing") == 0


def test_results_beside_their_inputs_are_not_taken_as_inputs(capsys):
    assert run("in -o in --curves") == run("in -o in --skip-existing") == 0
    assert "0 done, 2 skipped, 0 failed" in capsys.readouterr().out


def test_inputs_of_the_same_name_get_outputs_of_their_own():
    for name in ("day1/x.npy", "day2/x.npy", "day2/deep/x.npy"):
        Path(name).parent.mkdir(exist_ok=True)
        np.save(name, scene(16, 16))
    tifffile.imwrite("day2/x.tif", scene(16, 16))
    assert run("day1/*.npy day2 day1/x.npy -r -o out") == 0
    found = {path.relative_to("out").as_posix() for path in Path("out").rglob("*.tif")}
    names = {"day1/x", "day2/x_npy", "day2/x_tif", "deep/x"}
    assert found == {f"{name}_rwpsr.ome.tif" for name in names}


def test_names_stay_text_in_the_summary_and_the_plot():
    name = "=1+1 $x_{ $.npy"
    np.save(name, scene(16, 16))
    assert run("-o out --curves", name) == 0
    assert summary()[0]["input"] == "'" + name


def test_a_recipe_runs_on_stacks_with_other_axes_and_pixel_sizes():
    data = scene(2, 6, 20, 20)
    sizes = {"PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("cz.ome.tif", data, metadata={"axes": "CZYX", **sizes})
    tifffile.imwrite("zc.ome.tif", data.swapaxes(0, 1), metadata={"axes": "ZCYX", **sizes})
    flags = "--volume --factor 1,2,2 --psf-fwhm 0.5,0.2,0.2 --psf-unit um --save-recipe r.json"
    assert run("cz.ome.tif -o out " + flags) == run("zc.ome.tif -o out --recipe r.json") == 0
    assert json.loads(Path("r.json").read_text())["spatial"] == "volume"
    first, second = (read_image(f"out/{name}_rwpsr.ome.tif") for name in ("cz", "zc"))
    assert np.allclose(first.data, second.data.swapaxes(0, 1))
    assert second.calibration.scale == (0.3, 1, 0.05, 0.05)


def test_a_given_pixel_size_and_nodata_reach_the_output():
    data = scene(24, 30)
    data[3, 4] = 7
    np.save("a.npy", data)
    assert run("a.npy -o a.tif --pixel-size 130 --unit nm --nodata 7") == 0
    image = read_image("a.tif")
    assert image.calibration.along("X") == (65, "nm", -32.5)
    assert np.isnan(image.data).sum() == np.isnan(image.data[6:8, 8:10]).sum() == 4


def test_an_undershoot_saved_as_integers_saturates_with_a_notice(capsys):
    square = np.zeros((24, 24), "uint16")
    square[8:16, 8:16] = 40000
    np.save("a.npy", square)
    assert run("a.npy -o out --dtype uint16 --psf-sigma 0.6 --mu 1000") == 0
    exact = super_resolve(square, 2, GaussianPSF(0.6), mu=1000).image
    assert np.array_equal(tifffile.imread("out/a_rwpsr.ome.tif"), exact.round().clip(0, 65535))
    notice = f"{np.count_nonzero(exact.round() != exact.round().clip(0, 65535)):,} of 2,304 values"
    assert notice in capsys.readouterr().err
    assert notice in summary()[0]["warnings"]


def test_a_png_keeps_its_depth_and_its_alpha():
    rgba = np.dstack([*scene(3, 20, 20, dtype="uint8"), 255 * np.tri(20, dtype="uint8")])
    PIL.Image.fromarray(rgba).save("a.png")
    assert run("a.png -o b.png") == 0
    with PIL.Image.open("b.png") as picture:
        assert np.array_equal(np.asarray(picture)[::2, ::2, 3], rgba[..., 3])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in -o a.tif", "must name a folder"),
        ("in/a.tif -o a.jpg", "End its name"),
        ("in -o out --factor 0", "at least 1"),
        ("in -o out --factor 1,2,2", "--volume"),
        ("in -o out --unit nm", "--pixel-size"),
        ("in -o out --psf-sigma 1 --mtf 0.3", "Keep one"),
        ("in -o out --wavelength 500", "goes with --na"),
        ("in -o out --sensor Sentinel-2", "needs --band"),
        ("in -o out --recipe in/a.tif", "holds no recipe"),
    ],
)
def test_a_wrong_command_is_refused_before_any_work(line, message, capsys):
    assert run(line) == 2
    assert message in capsys.readouterr().err
    assert list(Path().iterdir()) == [Path("in")]


def test_without_a_display_the_sample_becomes_files_and_loads_no_slow_library():
    script = (
        "import sys; from napari_rwpsr.cli import main; status = main([]);"
        "sys.exit(status or bool({'napari', 'qtpy', 'ome_types', 'dask.array'} & set(sys.modules)))"
    )
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"no display" in done.stdout
    sample, result = (read_image(f"rwpsr_results/sample{end}.ome.tif") for end in ("", "_rwpsr"))
    assert result.data.size == 4 * sample.data.size
    assert Path("rwpsr_results/sample_rwpsr_curve.png").is_file()


def test_without_a_display_earlier_results_are_left_alone(monkeypatch):
    monkeypatch.setattr("napari_rwpsr.cli.has_display", lambda: False)
    Path("rwpsr_results").mkdir()
    assert main(["in/a.tif"]) == 0
    assert Path("rwpsr_results_2/a_rwpsr.ome.tif").is_file()


def test_with_a_display_the_files_go_to_napari(monkeypatch):
    opened = []
    monkeypatch.setattr("napari_rwpsr.cli.has_display", lambda: True)
    monkeypatch.setattr("napari_rwpsr.plugin.launch.launch", opened.append)
    assert main(["in/a.tif"]) == 0
    assert opened == [["in/a.tif"]]
