"""How the widget feels: a μ drag, the event loop, Cancel and memory. It needs a display.

python tests/benchmarks/responsiveness.py
"""

import gc
import os
import sys
import time
from functools import partial
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's own settings alone
sys.path.insert(0, str(Path(__file__).parents[1]))

import napari
import numpy as np
import psutil
from exposures import exposures
from plugin.driver import Driver, click, job_threads, pause, record, scene, wait
from qtpy.QtCore import QEventLoop, QTimer
from scipy import fft

from napari_rwpsr import super_resolve
from napari_rwpsr.core.support.threads import core_count
from napari_rwpsr.plugin import layers


def milliseconds(action):
    start = time.perf_counter()
    action()
    return 1000 * (time.perf_counter() - start)


def drag(user):
    """From the pointer's new μ to the new pixels' arrival on the GUI thread."""
    _, result = user.sharpen(scene(512, 512))
    user.notes()
    output, mu, loop = np.array(result.data), record(result)["mu"], QEventLoop()
    arrivals, update = [], layers.update_result

    def arrived(viewer, layer, outcome):
        arrivals.append(time.perf_counter())
        update(viewer, layer, outcome)
        loop.quit()

    layers.update_result = arrived
    user.panel.plot._blit = lambda: None  # drawing aside
    user.widget.window().setUpdatesEnabled(False)
    limits, delays, totals = [], [], []
    for trial in mu * np.geomspace(0.1, 10, 40):
        limits.append(milliseconds(partial(fft.idctn, output, workers=core_count())))
        start = time.perf_counter()
        user.panel.set_mu(trial)
        loop.exec()
        delays.append(1000 * (arrivals[-1] - start))
        totals.append(1000 * (time.perf_counter() - start))
    user.widget.window().setUpdatesEnabled(True)
    layers.update_result = update
    return {
        "One inverse transform of 1024²": np.median(limits),
        "A μ drag on 512² at ×2, to the new pixels": np.median(delays),
        "The same, until napari has taken them in": np.median(totals),
    }


def longest_hold(user):
    """The longest gap between timer ticks, without and with the pauses that are not our code.

    Those are napari's adding of the layer and Python's garbage collection. The window is not
    painted, which without a graphics card would hide the rest; our plot is still rendered.
    """
    gaps, adding, elsewhere, last = [], [], [0.0], [time.perf_counter()]

    def not_ours(function):
        def timed(*arguments):
            start = time.perf_counter()
            adding.append(True)
            try:
                return function(*arguments)
            finally:
                adding.pop()
                elsewhere[0] += time.perf_counter() - start

        return timed

    collected_from = []

    def collecting(phase, details):
        if phase == "start" and not adding:
            collected_from.append(time.perf_counter())
        elif collected_from:
            elsewhere[0] += time.perf_counter() - collected_from.pop()

    def tick():
        collecting("stop", None)  # this thread can resume before another reports that it is done
        now = time.perf_counter()
        gaps.append((now - last[0] - elsewhere[0], now - last[0]))
        last[0], elsewhere[0] = now, 0.0

    viewer_class, add_layer = type(user.viewer), type(user.viewer).add_layer
    viewer_class.add_layer = not_ours(add_layer)
    gc.callbacks.append(collecting)
    user.widget.window().setUpdatesEnabled(False)
    timer, loop = QTimer(), QEventLoop()
    timer.timeout.connect(tick)
    timer.timeout.connect(lambda: user.panel and user.panel.plot.diagnosis and loop.quit())
    last[0] = time.perf_counter()
    timer.start(1)
    click(user.widget, "Run")
    loop.exec()
    timer.stop()
    user.widget.window().setUpdatesEnabled(True)
    gc.callbacks.remove(collecting)
    viewer_class.add_layer = add_layer
    user.viewer.layers.pop()
    return 1000 * np.max(gaps, 0)


def cancel(user, method):
    super_resolve(scene(32, 32), prior=method)  # compiling, once per install, cannot be stopped
    user.options.method.value = method
    click(user.widget, "Run")
    wait(lambda: user.widget.status.bar.value() > 20)
    click(user.widget, "Cancel")
    return milliseconds(lambda: wait(lambda: not job_threads()))


def automatic(user):
    """An untouched form, on 12 frames of 1024²."""
    user.form.reset()
    user.viewer.add_image(exposures(40, 1024, 12), axis_labels=("t", "y", "x"), scale=(1, 0.1, 0.1))
    user.options.factor.value = 1
    pause(0.5)
    ours, everything = longest_hold(user)
    user.viewer.layers.clear()
    user.use_the_papers_method()
    return {
        "Longest hold by our code in an automatic run of 12 × 1024²": ours,
        "That run, with adding the layer and garbage collection": everything,
    }


def memory_growth(user):
    """In MB, over 100 runs whose layers are removed. Each result is 4 MB."""
    user.viewer.add_image(scene(512, 512))
    sizes = []
    for runs in (10, 100):
        for _ in range(runs):
            user.viewer.layers.remove(user.run())
        pause(0.5)
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes[1] - sizes[0]


def main():
    viewer = napari.Viewer()
    viewer.add_image(scene(50, 512, 512))
    pause(0.5)
    start = time.perf_counter()
    user = Driver(viewer)
    user.use_the_papers_method()
    figures = {"Opening the widget": 1000 * (time.perf_counter() - start)}
    pause(0.5)
    for run in ("first", "second"):
        ours, everything = longest_hold(user)
        figures[f"Longest hold by our code in the {run} 50-frame run"] = ours
        figures[f"The {run} run, with adding the layer and garbage collection"] = everything
        pause(0.5)
    for method in ("gradient", "tv"):
        figures[f"From Cancel until the thread ends ({method})"] = cancel(user, method)
    user.options.method.value = "gradient"
    viewer.layers.clear()
    figures |= automatic(user)
    figures |= drag(user)
    print("| What | Milliseconds |\n|---|---|")
    for name, value in figures.items():
        print(f"| {name} | {value:.1f} |")
    viewer.layers.clear()
    gc.freeze()  # napari collects at each removal, which would take most of the time
    print(f"\nMemory grew by {memory_growth(user):.1f} MB over 100 runs.")
    viewer.close()


if __name__ == "__main__":
    main()
