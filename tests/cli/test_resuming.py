"""A result knows what it was made from, and a folder's summary and report lose no image."""

import csv
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from sample_files import geotiff, scene

from napari_rwpsr.batch import run as batch
from napari_rwpsr.cli import main
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import read_image, super_resolve_file, write_image
from napari_rwpsr.io.report import entries_in
from napari_rwpsr.job import execute, fingerprint

pytestmark = pytest.mark.usefixtures("hasty")


@pytest.fixture(autouse=True)
def in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in/a.ome.tif", scene(24, 24))


def run(line):
    return main(["run", *line.split()])


def rows():
    with Path("out/rwpsr_summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return [row["input"] for row in csv.DictReader(file)]


def test_an_input_that_changed_under_its_name_is_not_skipped(capsys):
    edited = scene(24, 24)
    edited[3, 4] += 1
    assert run("in -o out") == 0
    for pixels in (edited, scene(24, 30), scene(24, 24, seed=1)):
        write_image("in/a.ome.tif", pixels, overwrite=True)
        assert run("in -o out --skip-existing") == 1
        assert "was not made from this a.ome.tif" in capsys.readouterr().err
    write_image("in/a.ome.tif", scene(24, 24), overwrite=True)
    assert run("in -o out --skip-existing") == 0


def test_a_large_input_is_known_by_scattered_windows(monkeypatch):
    monkeypatch.setattr(fingerprint, "_WHOLE_PIXELS", 0)
    monkeypatch.setattr(fingerprint, "_SIDE", 4)
    for seed, status in ((0, 0), (0, 0), (1, 1)):
        write_image("movie.ome.tif", scene(3, 16, 16, seed=seed), overwrite=True)
        assert run("movie.ome.tif -o out --skip-existing") == status


def test_a_changed_guide_or_place_on_the_map_is_not_skipped():
    def resumed(guide_seed=0, **place):
        geotiff("band.tif", scene(24, 24), **place)
        geotiff("guide.tif", scene(24, 24, seed=guide_seed), **place)
        return run("band.tif -o out.tif --guide guide.tif --skip-existing")

    assert [resumed(), resumed(), resumed(1), resumed(crs="EPSG:32634")] == [0, 0, 1, 1]


def test_a_result_without_a_fingerprint_is_kept_only_if_it_looks_like_its_input():
    assert run("in -o out") == 0
    old = read_image(path := "out/a_rwpsr.ome.tif")
    del old.record["fingerprint"]
    write_image(path, old.data, old.calibration, old.record, overwrite=True)
    assert run("in -o out --skip-existing") == 0
    assert run("in -o out --skip-existing --uncertainty") == 1
    write_image("in/a.ome.tif", scene(24, 24, seed=1), overwrite=True)
    assert run("in -o out --skip-existing") == 1


def test_side_files_are_completed_and_never_outlive_their_result():
    result, spread, curve = (
        Path(f"out/a_rwpsr{end}") for end in (".ome.tif", "_uncertainty.ome.tif", "_curve.png")
    )
    assert run("in -o out --mu 0.01 --uncertainty --curves") == 0
    stale = {path: path.read_bytes() for path in (spread, curve)}
    assert run("in -o out --mu 100 --overwrite") == 0
    assert not spread.exists() and not curve.exists()

    for path, content in stale.items():  # as a kill could leave them
        path.write_bytes(content)
    kept = result.read_bytes()
    assert run("in -o out --mu 100 --uncertainty --curves --skip-existing") == 0
    assert run("in -o true --mu 100 --uncertainty --curves") == 0
    assert result.read_bytes() == kept
    assert curve.read_bytes() == Path("true", curve.name).read_bytes()
    np.testing.assert_array_equal(read_image(spread).data, read_image(f"true/{spread.name}").data)


def test_our_results_are_not_taken_from_a_folder_but_can_be_named():
    assert run("in -o in/results --uncertainty") == 0
    shutil.copy("in/results/a_rwpsr.ome.tif", "in/renamed.ome.tif")
    assert run("in -r -o out") == 0
    assert [path.name for path in Path("out").rglob("*.tif")] == ["a_rwpsr.ome.tif"]
    assert run("in/renamed.ome.tif in/results/*_rwpsr.ome.tif -o again") == 0
    assert len(list(Path("again").glob("*.tif"))) == 2


def test_a_killed_runs_leftovers_are_pointed_out_in_subfolders(capsys):
    write_image("in/day/b.ome.tif", scene(16, 16))
    (left := Path("out/day/.rwpsr-partial-0")).mkdir(parents=True)
    assert run("in -r -o out") == 0
    assert f"{left} is unfinished work" in capsys.readouterr().err


def test_two_runs_into_one_folder_lose_no_row():
    for name in "xy":
        for number in range(6):
            write_image(f"{name}/{name}{number}.ome.tif", scene(16, 16, seed=number))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, ("x -o out -q", "y -o out -q"))) == [0, 0]
    assert len(set(rows())) == len(list(Path("out").glob("*.tif"))) == 12


def test_the_report_is_written_as_a_run_goes_and_keeps_what_is_still_true(monkeypatch):
    def names():
        return [entry.name for entry in entries_in(Path("out/rwpsr_report.html")) if entry.views]

    write_image("in/b.ome.tif", scene(24, 24, seed=1))
    write_image("more/c.ome.tif", scene(24, 24, seed=2))
    deliver, on_disk = batch.deliver, []

    def watched(job, *arguments):
        if job.name.startswith("b"):
            on_disk.extend([rows(), names()])
        return deliver(job, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(batch, "deliver", watched)
        assert run("in -o out --report") == 0
    assert on_disk == [[str(Path("in/a.ome.tif"))], ["a.ome.tif"]]
    assert run("in/a.ome.tif -o out --overwrite --factor 3") == run("more -o out --report") == 0
    assert names() == ["b.ome.tif", "c.ome.tif"]


def test_the_uncertainty_goes_tile_by_tile_where_only_the_result_fits(monkeypatch):
    assert run("in/a.ome.tif -o whole.ome.tif --uncertainty") == 0
    made, uncertainty = [], execute.uncertainty
    monkeypatch.setattr(execute, "available_memory", lambda: 0)
    monkeypatch.setattr(execute, "uncertainty", lambda *a: made.append(uncertainty(*a)) or made[0])
    assert run("in/a.ome.tif -o tiled.ome.tif --uncertainty") == 0
    whole, tiled = (read_image(f"{name}_uncertainty.ome.tif").data for name in ("whole", "tiled"))
    assert is_lazy(made[0]) and np.median(tiled) == pytest.approx(np.median(whole), rel=0.1)


def test_python_writes_and_resumes_as_the_command_does():
    given = {"uncertainty": True, "curves": True, "report": "page.html", "skip_existing": True}
    record = super_resolve_file("in/a.ome.tif", "out.ome.tif", **given)
    assert super_resolve_file("in/a.ome.tif", "out.ome.tif", **given) == record
    assert len(list(Path().glob("out*"))) == 3 and entries_in(Path("page.html"))[0].views
    with pytest.raises(FileExistsError, match="with these settings"):
        super_resolve_file("in/a.ome.tif", "out.ome.tif", mu=3, **given)


@pytest.mark.parametrize(
    ("given", "field"),
    [
        ({"noise_std": -1}, "noise_std"),
        ({"factor": 99}, "factor"),
        ({"psf": "wide"}, "psf"),
        ({"remove_haze": True}, "remove_haze"),
        ({"auto": True, "recipe": Settings()}, "auto"),
    ],
)
def test_an_error_carries_its_field(given, field):
    with pytest.raises(ValueError) as raised:
        super_resolve_file("in/a.ome.tif", "out.ome.tif", **given)
    assert raised.value.field == field


def test_the_command_names_the_flag_of_a_bad_value(capsys):
    assert run("in -o out --noise-std 0") == 2
    assert "--noise-std must be a finite number above 0" in capsys.readouterr().err
