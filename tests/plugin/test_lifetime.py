"""Whatever the user does during a run or after it, nothing raises and nothing is left behind."""

import gc
import threading
import weakref

import pytest
from plugin.driver import PATIENCE, click, flush, job_threads, record, scene, switch_theme, wait

from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.plugin import layers
from napari_rwpsr.plugin.jobs import Runner

pytestmark = pytest.mark.usefixtures("painted")


class HeldStack:
    """50 frames. Once armed, a worker that reads one waits until the test lets it go."""

    def __init__(self):
        self.array = scene(50, 32, 32)
        self.shape, self.dtype, self.ndim, self.size = (
            (50, 32, 32),
            self.array.dtype,
            3,
            50 * 32 * 32,
        )
        self.reached, self.released = threading.Event(), threading.Event()
        self.reads = 0

    def __getitem__(self, key):
        if threading.current_thread() is not threading.main_thread():
            self.reads += 1
            self.reached.set()
            assert self.released.wait(PATIENCE)
        return self.array[key]


def spectra():
    gc.collect()
    return [item for item in gc.get_objects() if type(item) is Problem]


def wait_until_freed(references):
    """Qt lets go of a deleted widget's connections over several turns of the event loop."""
    wait(lambda: gc.collect() >= 0 and all(item() is None for item in references))


STOPPING = {
    "cancel": lambda user, source: click(user.widget, "Cancel"),
    "delete the source": lambda user, source: user.viewer.layers.remove(source),
    "close the form": lambda user, source: user.dock.destroyOnClose(),
}
HARMLESS = {
    "rename": lambda user, source: setattr(source, "name", "other"),
    "theme": lambda user, source: switch_theme(user.viewer),
    "3D": lambda user, source: setattr(user.viewer.dims, "ndisplay", 3),
}


@pytest.mark.parametrize("action", [*STOPPING, *HARMLESS])
def test_during_a_run(user, action):
    stack = HeldStack()
    source = user.viewer.add_image(stack, contrast_limits=(0, 200))
    click(user.widget, "Run")
    wait(stack.reached.is_set)
    (STOPPING | HARMLESS)[action](user, source)
    stack.released.set()
    runs = user.widget.runs
    wait(lambda: not runs.busy and not job_threads())
    flush()
    results = [layer for layer in user.viewer.layers if layer is not source]
    if action in STOPPING:
        assert not results
        assert stack.reads < 50
    else:
        assert [layer.data.shape for layer in results] == [(50, 64, 64)]


AFTER = {
    **HARMLESS,
    "delete the source": STOPPING["delete the source"],
    "close the form": STOPPING["close the form"],
    "close the panel": lambda user, source: user.panel.parent().destroyOnClose(),
    "delete the result": lambda user, source: user.viewer.layers.pop(),
}


@pytest.mark.parametrize("action", AFTER)
def test_during_a_drag(user, action):
    source, result = user.sharpen(scene(2, 32, 32))
    user.drag(3 * record(result)["mu"][0])
    user.panel.set_mu(7.0)
    AFTER[action](user, source)
    if action.startswith("close") or action == "delete the result":
        wait(lambda: not job_threads())
        flush()
        assert not spectra()
    else:
        user.settle()
        assert record(result)["mu"] == [7.0, 7.0]


def test_closed_docks_are_freed_and_run_opens_the_panel_again(user):
    user.dock.destroyOnClose()  # the shared form is frozen, so it would never be collected
    user.open()
    user.sharpen(scene(16, 16))
    freed = [weakref.ref(user.panel), weakref.ref(user.widget)]
    user.panel.parent().destroyOnClose()
    assert record(user.run())["mu"] == user.panel.plot.fit.mu
    user.dock.destroyOnClose()
    assert not user.viewer.window.dock_widgets
    user.open()
    wait_until_freed(freed)


def test_a_removed_result_leaves_no_array_behind(user):
    user.viewer.add_image(scene(32, 32))
    arrays = []
    for _ in range(3):
        result = user.run()
        arrays += map(weakref.ref, (result.data, layers.outcomes[result].residual))
        user.drag(2 * record(result)["mu"])
        user.notes()
        arrays.append(weakref.ref(result.data))
        user.viewer.layers.remove(result)
    del result
    wait_until_freed(arrays)
    assert not spectra()


@pytest.mark.parametrize(("interrupt", "delivered"), [(True, [3]), (False, [0, 3])])
def test_a_runner_skips_to_the_newest_job(qapp, interrupt, delivered):
    started, answers, gate = [], [], threading.Event()
    runner = Runner(pytest.fail)
    for number in range(4):

        def work(progress, number=number):
            started.append(number)
            gate.wait(PATIENCE)
            return number

        runner.submit(work, answers.append, interrupt)
    gate.set()
    wait(lambda: not runner.busy)
    assert (started, answers) == ([0, 3], delivered)


def test_an_unexpected_error_is_reported_and_the_runner_goes_on(qtbot):
    messages, answers = [], []
    runner = Runner(messages.append)
    with qtbot.captureExceptions() as raised:
        runner.submit(lambda progress: {}["key"], answers.append)
        wait(lambda: not runner.busy)
    runner.submit(lambda progress: 1, answers.append)
    wait(lambda: answers == [1])
    assert raised[0][0] is KeyError
    assert "KeyError" in messages[0]


def test_a_result_lies_on_a_source_that_was_moved_during_the_run(user):
    source = user.viewer.add_image(scene(32, 32))
    click(user.widget, "Run")
    source.scale, source.translate = (2, 2), (5, 0)
    wait(lambda: not user.widget.runs.busy)
    result = user.viewer.layers[-1]
    assert result.data_to_world((-0.5, -0.5)) == source.data_to_world((-0.5, -0.5))
    assert tuple(result.scale) == (1, 1) and "moved during the run" in user.message
