"""A job's cap on memory, and the cache of compiled code."""

import importlib
import sys
from unittest import mock

import numba
import numpy as np
import pytest

from napari_rwpsr.core.run.arrays import memory_needed
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import compiler, limits
from napari_rwpsr.core.support.compiler import compiled
from napari_rwpsr.core.support.limits import room_in_groups

SECOND = ("0::/slurm/job/step", "cgroup2 cgroup2 rw", "memory.max", "max", "anon")
FIRST = (
    *("4:memory:/slurm/job/step\n0::/", "cgroup cgroup rw,memory"),
    *("memory.limit_in_bytes", str(2**63 - 4096), "total_rss"),
)


@pytest.mark.parametrize(("top", "job"), [("/", "slurm/job"), ("/slurm/job", "")])
@pytest.mark.parametrize(("groups", "kind", "cap", "none", "held"), [SECOND, FIRST])
def test_the_cap_on_a_job_is_found(tmp_path, top, job, groups, kind, cap, none, held):
    mount = tmp_path / "tree"
    (mount / job / "step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(groups)
    place = mount.as_posix().replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(f"40 36 0:36 {top} {place} rw shared:9 - {kind}")
    (mount / job / "step" / cap).write_text(none)
    (mount / job / cap).write_text("4000\n")
    assert min(room_in_groups(100, tmp_path)) == 3900
    (mount / job / "memory.stat").write_text(f"file 2500\n{held} 1000\n")
    assert min(room_in_groups(100, tmp_path)) == 3000


def test_available_memory_heeds_the_cap(tmp_path, monkeypatch):
    assert not list(room_in_groups(100, tmp_path))
    monkeypatch.setattr(limits, "room_in_groups", lambda own_bytes: [5000, 3000])
    assert limits.available_memory() == 3000


def test_the_psf_is_drawn_once_however_often_the_memory_is_foreseen():
    settings = Settings()
    with mock.patch.object(Settings, "kernel", autospec=True, side_effect=Settings.kernel) as drawn:
        first, again = (memory_needed(Layout((64, 64), settings), np.uint8) for _ in range(2))
        assert (again, drawn.call_count) == (first, 1)
    assert first < memory_needed(Layout((64, 64), settings), np.uint8, has_gaps=True)
    assert first < memory_needed(Layout((64, 99), settings), np.uint8)


def test_the_cache_of_compiled_code_follows_a_change_in_a_helpers_file(tmp_path, monkeypatch):
    package = tmp_path / "loops"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "loop.py").write_text(
        "from loops.helper import GAIN\n"
        f"from {compiled.__module__} import compiled\n"
        "scale = compiled(lambda value: GAIN * value)\n"
    )
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def in_a_new_install(gain):
        (package / "helper.py").write_text(f"GAIN = {gain}")
        compiler._digest.cache_clear()
        for name in ("loops", "loops.helper", "loops.loop"):
            sys.modules.pop(name, None)
        scale = importlib.import_module("loops.loop").scale
        return scale(1), bool(scale.stats.cache_hits)

    assert list(map(in_a_new_install, (2, 2, 30))) == [(2, False), (2, True), (30, False)]
