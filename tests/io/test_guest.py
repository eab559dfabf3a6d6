"""In another program's process, beside its pools and its dask Client, and in its shell."""

import multiprocessing
import pickle
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from sample_files import geotiff, scene

from napari_rwpsr import super_resolve
from napari_rwpsr.io import super_resolve_file, write_image
from napari_rwpsr.io.stored.snippets import for_windows


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_run_imports_no_cluster_and_a_forked_pool_works_after_it(tmp_path):
    write_image(tmp_path / "a.ome.tif", scene(32, 32))
    script = (
        "import sys, multiprocessing as mp\n"
        "from napari_rwpsr.io import super_resolve_file as run\n"
        "run('a.ome.tif', 'first.ome.tif')\n"
        "assert not {'distributed', 'scipy.signal'} & {*sys.modules}\n"
        "with mp.get_context('fork').Pool(1) as pool:\n"
        "    pool.apply_async(run, ('a.ome.tif', 'second.ome.tif')).get(120)\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "second.ome.tif").exists()


@pytest.mark.parametrize("given", [{}, {"prior": "tv"}, {"psf": np.eye(3)}])
def test_a_result_can_be_sent_back_from_a_pool(given):
    result = super_resolve(scene(32, 32), **given)
    sent = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(sent.residual, result.residual)
    assert (sent.mu, sent.verdict, sent.methods) == (result.mu, result.verdict, result.methods)


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.png"])
@pytest.mark.parametrize("tile_size", [None, 16])
def test_local_work_never_goes_to_the_default_scheduler(name, tile_size, tmp_path):
    """An open Client makes itself that."""

    def captured(*_, **__):
        pytest.fail("the default scheduler was given work")

    source = geotiff(tmp_path / "in.tif", scene(32, 32))
    with dask.config.set(scheduler=captured):
        given = {"guides": [source], "factor": 1, "tile_size": tile_size}
        assert super_resolve_file(source, tmp_path / name, **given)["mu"] > 0
        result = super_resolve(da.from_array(scene(2, 32, 32), 16), psf="auto")
        assert result.verdict
        write_image(tmp_path / f"plane_{name}", result.image[0])


def test_a_copied_command_is_quoted_for_cmd_and_powershell():
    words = ["rwpsr", "run", r"C:\R&D\a(1);b.tif", r"\\host\c$\50%.tif", "--factor", "1,2,2"]
    assert (
        for_windows(words) == r'rwpsr run "C:\R&D\a(1);b.tif" "\\host\c$\50%.tif" --factor "1,2,2"'
    )
    for name in ("%PATH%.tif", "$(calc).tif", "$home.tif", "a`n.tif", "a”b.tif"):
        with pytest.raises(ValueError, match="Windows shell"):
            for_windows(["rwpsr", "run", name])
