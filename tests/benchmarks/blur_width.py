"""Scores the estimated width against cubic, and counts too-wide warnings.

python tests/benchmarks/blur_width.py [DATA] [--tuning]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import oracles
from benchmarks import cases

from napari_rwpsr import GaussianPSF, estimate_psf, super_resolve
from napari_rwpsr.core.analysis.metrics import enlarge_cubic
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.whiteness.power_law import PSFCheck
from napari_rwpsr.core.whiteness.spectrum import Spectrum


def warns(observed, factor, psf):
    settings = Settings(factor=factor, psf=psf)
    problem = make_problem(observed, settings)
    cells = Spectrum.of(problem, problem.data_spectrum).cells()
    return PSFCheck(cells, settings.kernel(), settings.grid).excess_detail() > 0


def measure(scene, how, seed):
    truth, observed = cases.observe(scene, how, seed)
    sigma, estimate = how.blur / how.factor, estimate_psf(observed)
    cubic = oracles.decibels(truth, enlarge_cubic(observed, (how.factor,) * 2))
    gains = [
        oracles.decibels(truth, super_resolve(observed, how.factor, psf).image) - cubic
        for psf in (estimate, GaussianPSF(sigma))
    ]
    warned = [warns(observed, how.factor, GaussianPSF(sigma * times)) for times in (1, 1.5, 2)]
    return estimate.sigma / sigma, *gains, *warned


def main():
    parser = cases.data_argument(__doc__)
    parser.add_argument("--tuning", action="store_true", help="the scenes that fixed the constants")
    args = parser.parse_args()
    scenes = (cases.tuning_scenes if args.tuning else cases.held_out_scenes)(args.data)
    print(
        "| Degradation | Estimate / true width: median (range) | dB over cubic: mean (worst) "
        "| The same, true width | Warnings at 1, 1.5 and 2 times the width |\n" + "|---" * 5 + "|"
    )
    for name, how in cases.DEGRADATIONS.items():
        rows = [measure(scene, how, seed) for seed, scene in enumerate(scenes.values())]
        ratio, gain, known, *warned = np.transpose(rows)
        print(
            f"| {name} | {np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f}) "
            f"| {gain.mean():+.2f} ({gain.min():+.2f}) | {known.mean():+.2f} ({known.min():+.2f}) "
            f"| {', '.join(f'{item.sum():.0f}' for item in warned)} of {len(rows)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
