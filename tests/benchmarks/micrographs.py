"""The untouched run, with no optics given, on real micrographs that have a reference.

python tests/benchmarks/micrographs.py [DATA]
"""

import itertools
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from benchmarks import cases
from benchmarks.fluorescence import OFFSET, richardson_lucy
from scipy import ndimage
from skimage import io, registration, transform

from napari_rwpsr import psnr, super_resolve
from napari_rwpsr.core.analysis.experiment import score
from napari_rwpsr.core.analysis.metrics import enlarge_cubic

INSIDE = np.s_[12:-12, 12:-12]


def with_references(folder):
    for path in sorted(folder.glob("*_raw.*")):
        reference = path.with_name(path.name.replace("_raw", "_ref"))
        yield path.stem.removesuffix("_raw"), io.imread(path), io.imread(reference).astype(float)


def pairs(data):
    print("| Pair | Richardson-Lucy | `auto` |")
    rows = []
    for name, raw, fine in with_references(data / "pairs"):
        factor = min(len(fine) // len(raw), 2)
        fine = transform.downscale_local_mean(fine, len(fine) // len(raw) // factor)
        cubic = enlarge_cubic(raw, (factor, factor))
        shift = registration.phase_cross_correlation(
            cubic - cubic.mean(), fine - fine.mean(), upsample_factor=10, normalization=None
        )[0]
        fine = ndimage.shift(fine, shift, mode="reflect")[INSIDE]
        result = super_resolve(raw, factor, "auto", prior="auto")
        darkest = ndimage.gaussian_filter(raw.astype(float), 2).min()
        photons = OFFSET + 100 * (raw - darkest) / np.ptp(raw)
        steps = itertools.islice(richardson_lucy(photons, result.settings.kernel(), factor), 100)
        base, ours, *theirs = (
            score(image[INSIDE], fine, fit_gain=True).psnr
            for image in itertools.chain([cubic, result.image], steps)
        )
        rows.append((max(theirs) - base, ours - base))
        print(f"| {name} | {rows[-1][0]:+.2f} | {rows[-1][1]:+.2f} |", flush=True)
    print("| Mean | {:+.2f} | {:+.2f} |".format(*np.mean(rows, 0)))


def frames(data):
    print("| Microscope | Input | Best smoothing | `auto` |")
    rows = {}
    for name, raw, mean in with_references(data / "frames"):
        seen_again = raw + super_resolve(raw, 1, "auto", prior="auto").residual
        smooth = (ndimage.gaussian_filter(1.0 * raw, s) for s in np.geomspace(0.6, 4, 12))
        scores = [psnr(mean, image, 255) for image in (raw, seen_again, *smooth)]
        rows.setdefault(name.split("_")[0], []).append((scores[0], max(scores[2:]), scores[1]))
    for kind, found in rows.items():
        print(f"| {kind} | " + " | ".join(f"{value:.2f}" for value in np.mean(found, 0)) + " |")


if __name__ == "__main__":
    folder = cases.data_argument(__doc__).parse_args().data
    pairs(folder)
    frames(folder)
