"""From a cold start to a first result on the z-stack sample. It needs a display.

    python tests/benchmarks/cold_start.py

Each row is a new process. "First" rows have an empty cache of compiled code, as after an install.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["NAPARI_CONFIG"] = ""  # leaves the user's own settings alone
sys.path.insert(0, str(Path(__file__).parents[1]))


def in_napari(began, waits):
    """Prints the seconds until the form is open, those spent at it, and those of Run."""
    import napari
    from plugin.driver import PLUGIN, Driver, click, wait

    from napari_rwpsr.plugin.precompile import start_compiling

    user = Driver(napari.Viewer())
    user.viewer.open_sample(PLUGIN, "stack")
    opened = time.time()
    wait(lambda: not waits or start_compiling().poll() is not None)
    pressed = time.time()
    click(user.widget, "Run")
    wait(lambda: len(user.viewer.layers) > 1, 300)
    print(f"{opened - began:.1f} | {pressed - opened:.1f} | {time.time() - pressed:.1f} |")
    user.viewer.close()


def main():
    from napari_rwpsr.io import write_image
    from napari_rwpsr.plugin import samples

    def run(cache, *words):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, cache))}
        done = subprocess.run([sys.executable, *words], env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode().strip()

    print("| Seconds | To open | At the form | From Run to the result |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, cache, waits in (
            ("First, Run at once", "a", ""),
            ("First, Run once the compile has ended", "b", "wait"),
            ("Later, Run at once", "b", ""),
        ):
            print(f"| {name} | {run(cache, __file__, str(time.time()), waits)}", flush=True)
        sample, path = samples.stack(), Path(folder, "stack.ome.tif")
        write_image(path, sample.image, sample.calibration)
        for name in ("First", "Later"):
            start = time.perf_counter()
            run("c", "-m", "napari_rwpsr.cli", "run", path, "-o", Path(folder, name), "--auto")
            print(f"{name}, `rwpsr run --auto`: {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    in_napari(float(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
