"""Tries to ruin each prior's result, and counts how many of the ruined ones carry a warning.

python tests/benchmarks/provoked.py [DATA]

A result is ruined if it is 3 dB below cubic enlargement, and sound if it is above that enlargement.
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import oracles
from benchmarks import cases
from scipy import ndimage

from napari_rwpsr import super_resolve

PRIORS = ("gradient", "adaptive", "tv", "patch", "fluorescence", "auto")


def mistakes(image, blur, prior):
    kernel = oracles.gaussian(blur)
    fine = super_resolve(image, 2, kernel, prior=prior)
    yield "none", fine
    for times in (1.5, 2, 3):
        wide = oracles.gaussian(times * blur)
        yield f"blur × {times}", super_resolve(image, 2, wide, prior=prior)
    yield "μ × 1000", super_resolve(image, 2, kernel, prior=prior, mu=1000 * fine.mu)
    yield (
        "smoothed noise",
        super_resolve(ndimage.gaussian_filter(image, 0.6), 2, kernel, prior=prior),
    )


def main():
    scenes = cases.held_out_scenes(cases.data_argument(__doc__).parse_args().data)
    counts = Counter()
    for seed, (name, scene) in enumerate(scenes.items()):
        how = cases.DEGRADATIONS["photons x2" if seed % 2 else "blurry x2"]
        truth, image = cases.observe(scene[:320, :320], how, seed)
        cubic = ndimage.zoom(image, 2, order=3, grid_mode=True, mode="reflect")
        for prior in PRIORS:
            for mistake, result in mistakes(image.astype(np.float32), how.blur, prior):
                gain = oracles.decibels(truth, result.image) - oracles.decibels(truth, cubic)
                kind = "ruined" if gain < -3 else "sound" if gain > 0 else "harmed"
                counts[kind] += 1
                counts[kind, "warned"] += bool(result.warnings)
                if kind == "ruined" and not result.warnings:
                    print(
                        f"No warning: {name}, {prior}, {mistake}, {gain:.1f} dB: {result.verdict}"
                    )
    for kind in ("sound", "harmed", "ruined"):
        print(f"{kind}: {counts[kind, 'warned']} of {counts[kind]} warned")


if __name__ == "__main__":
    main()
