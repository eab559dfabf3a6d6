import os
import shutil
import tracemalloc
from collections import namedtuple

import numpy as np
import psutil
import pytest
import rasterio
from distributed import Client, LocalCluster
from sample_files import geotiff, scene

from napari_rwpsr import super_resolve
from napari_rwpsr.cli import main
from napari_rwpsr.io import read_image, super_resolve_file, write_image
from napari_rwpsr.io.output import streaming


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return geotiff(tmp_path_factory.mktemp("large") / "in.tif", scene(1000, 1100), tiled=True)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
def test_tiles_from_file_to_file_equal_the_whole(name, source, tmp_path):
    record = super_resolve_file(source, tmp_path / name, tile_size=256)
    data = read_image(source).data
    assert record["mu"] == pytest.approx(super_resolve(data).mu, rel=0.05)
    whole = super_resolve(data, mu=record["mu"]).image
    assert np.abs(read_image(tmp_path / name).data - whole).max() < 1e-3 * np.ptp(whole)


def test_a_large_run_streams_in_less_memory_than_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_rwpsr.job.job._WHOLE_BYTES", 2**20)
    monkeypatch.setattr("napari_rwpsr.core.support.pixels.core_count", lambda: 1)
    source = geotiff(tmp_path / "in.tif", np.tile(scene(256, 256), (6, 6)), tiled=True)
    super_resolve(scene(32, 32))  # so that all imports are done
    tracemalloc.start()
    try:
        super_resolve_file(source, tmp_path / "out.ome.tif", factor=4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (tmp_path / "out.ome.tif").stat().st_size


def test_a_large_results_size_is_shown_and_checked_first(tmp_path, monkeypatch, capsys):
    profile = {"width": 10980, "height": 10980, "count": 1, "dtype": "uint16", "tiled": True}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(10, -10)}
    rasterio.open(tmp_path / "in.tif", "w", sparse_ok=True, **profile, **place).close()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**9))
    assert main(["run", str(tmp_path / "in.tif"), "-o", str(tmp_path), "--factor", "4"]) == 1
    printed = capsys.readouterr()
    assert "43920 × 43920, 7.72 GB" in printed.out
    assert "has 1 GB free" in printed.err


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        worker_dashboard_address=None,
        silence_logs=50,
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def expected(source):
    super_resolve_file(source, source.with_name("local.zarr"), tile_size=256)
    return read_image(source.with_name("local.zarr"))


def assert_same(path, expected):
    image = read_image(path)
    assert image.calibration == expected.calibration
    pairs = zip((image.data, *image.levels), (expected.data, *expected.levels), strict=True)
    for level, wanted in pairs:
        assert np.array_equal(np.asarray(level), np.asarray(wanted))


def test_the_command_has_a_clusters_workers_write(source, expected, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming.Encoding, "__call__", None)  # so this process cannot write
    words = [source, "-o", tmp_path, "--tile-size", 256, "--scheduler", cluster.scheduler_address]
    assert main(["run", *map(str, words)]) == 0
    assert_same(tmp_path / "in_rwpsr.ome.zarr", expected)


def test_a_tiff_is_written_here_while_a_client_is_open(source, expected, cluster, tmp_path):
    with Client(cluster):
        write_image(tmp_path / "a.tif", read_image(source, lazy=True).data)
    assert np.array_equal(read_image(tmp_path / "a.tif").data, read_image(source).data)


def test_a_worker_killed_midway_changes_nothing(source, expected, cluster, tmp_path):
    with Client(cluster) as client:
        victim, killed_at = psutil.Process(min(client.run(os.getpid).values())), []

        def kill_once(fraction, step):
            if step == "Writing" and fraction > 0.35 and not killed_at:
                victim.kill()
                killed_at.append(fraction)

        super_resolve_file(source, tmp_path / "a.zarr", tile_size=256, progress=kill_once)
    assert killed_at[0] < 0.5
    assert_same(tmp_path / "a.zarr", expected)
