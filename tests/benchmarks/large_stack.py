"""A whole camera's widefield stack, from file to file under `--auto --memory 4GB`.

    python tests/benchmarks/large_stack.py FOLDER [SIDE]

It runs 100 × SIDE × SIDE (2048 by default) and a tenth of that, and then the tenth with no limit,
so in one piece. The stacks and results, 3 GB, stay in FOLDER. On one core it takes 75 minutes.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
from scipy import fft

from napari_rwpsr import MicroscopePSF
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.io import Calibration, write_image

PLANES, BLOCK, PIXEL = 100, 256, (0.2, 0.08, 0.08)
LENS = MicroscopePSF(1.4, 520, "oil")
OPTICS = "--na", "1.4", "--wavelength", "520", "--immersion", "oil"


def cells():
    """The light of a block that repeats sideways, in photons."""
    rng, shape = np.random.default_rng(0), (PLANES, BLOCK, BLOCK)
    scene, (z, y, x) = np.zeros(shape, np.float32), np.ogrid[:PLANES, :BLOCK, :BLOCK]
    for a, b, c in rng.uniform((30, 40, 40), (70, 216, 216), (5, 3)):
        radius = np.sqrt((2.5 * (z - a)) ** 2 + (y - b) ** 2 + (x - c) ** 2)
        scene += 60 * (radius < 36) + 200 * (np.abs(radius - 36) < 1)
    scene[tuple(rng.integers(0, n, 400) for n in shape)] += 1e4
    kernel = Settings(1, LENS, "auto", axes=(0, 1, 2), pixel_size=PIXEL).kernel(0, shape)
    period = (3 * PLANES, BLOCK, BLOCK)
    wrapped = np.zeros(period, np.float32)
    places = ((np.arange(n) - n // 2) % p for n, p in zip(kernel.shape, period, strict=True))
    np.add.at(wrapped, np.ix_(*places), kernel.astype(np.float32))
    return fft.irfftn(fft.rfftn(scene, period) * fft.rfftn(wrapped))[:PLANES].clip(0)


def generate(path, side):
    light, along = cells(), np.arange(side)
    shading = 1 + 0.6 * np.outer(np.sin(along / 230), np.cos(along / 310))

    def plane(block_id):
        rng = np.random.default_rng(block_id[0])
        photons = rng.poisson(2 + shading * light[block_id[0]][np.ix_(*[along % BLOCK] * 2)])
        return (100 + 2 * photons + rng.normal(0, 3, photons.shape)).round().astype(np.uint16)[None]

    chunks, meta = ((1,) * PLANES, (side,), (side,)), np.empty((0, 0, 0), np.uint16)
    stack = da.map_blocks(lambda block_id=None: plane(block_id), chunks=chunks, meta=meta)
    write_image(path, stack, Calibration("ZYX", PIXEL, ("um",) * 3), dtype="uint16")


def measured(*words):
    """Seconds on the clock and on the processor, and the peak memory in bytes."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "napari_rwpsr.cli", "run", *map(str, words)])
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024


def main(folder, side=2048):
    tenth, rows = round(int(side) / 10**0.5), []
    for n, limit in ((int(side), "4GB"), (tenth, "4GB"), (tenth, None)):
        source, output = Path(folder, f"in{n}.ome.tif"), Path(folder, f"out{n}{limit}.ome.tif")
        if not source.exists():
            subprocess.run([sys.executable, __file__, "generate", source, str(n)], check=True)
        flags = ("--memory", limit) if limit else ()
        clock, busy, peak = measured(source, "-o", output, "--auto", "--overwrite", *OPTICS, *flags)
        rows.append((n, limit, clock, np.divide((clock, busy), n * n), peak))
        print(rows[-1], flush=True)
    print("| Stack | Limit | Time | Per voxel, over the last | On the processor | Peak memory |")
    for n, limit, clock, pace, peak in rows:
        ratios = " | ".join(f"{ratio:.2f}" for ratio in pace / rows[-1][3])
        size = f"{PLANES} × {n}² | {limit or 'none'}"
        print(f"| {size} | {clock:.0f} s | {ratios} | {peak / 1e9:.2f} GB |")


if __name__ == "__main__":
    generate(sys.argv[2], int(sys.argv[3])) if sys.argv[1] == "generate" else main(*sys.argv[1:])
