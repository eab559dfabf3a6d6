"""Measures an image's noise, whatever the prior assumed, and draws fresh noise of the same kind.

The model is the Poisson-Gaussian one of Foi, Trimeche, Katkovnik and Egiazarian (IEEE Trans. Image
Process. 17, 2008), followed by the detector's correlation. Draws are Gaussian.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.detector import IMAGES, measure_detector
from napari_rwpsr.core.noise.poisson_gaussian import (
    PhotonNoise,
    estimate_photons,
    flat_noise,
    patches_of,
)
from napari_rwpsr.core.noise.whitening import Whitening
from napari_rwpsr.core.run.image import make_problem
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.windows import cover, from_even_row, scattered, window_shape

_WINDOW_PIXELS, _PATCHES = 2**18, 4096  # the size of a window, and the patches measured in each
_ATTEMPTS = 32  # windows that are read in search of some that vary


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Holds variance = gain * value + intercept, and the correlation that the detector adds."""

    gain: float = 0.0
    intercept: float = 0.0
    whitening: Whitening | None = None
    is_clipped: bool = False  # at zero

    @classmethod
    def of_images(cls, run: Rerun, indices: Sequence[Index]) -> Self:
        """Measures the noise in a few windows of the images at `indices`, all of one channel."""
        layout, fit = run.layout, run.fits[indices[0]]
        if math.isnan(fit.mu):
            return cls()
        windows = cover(layout.image_shape, window_shape(layout.image_shape, _WINDOW_PIXELS))
        plain = Settings(1, axes=tuple(range(len(layout.axes))), mend_flaws=run.settings.mend_flaws)
        posed = (
            make_problem(
                layout.read_with_nan(run.image, indices[frame], from_even_row(window)), plain
            )
            for frame, window in itertools.islice(scattered(windows, len(indices), 0), _ATTEMPTS)
        )
        varying = (problem for problem in posed if not problem.scaling.constant)
        # Several large windows would take far longer than a closed-form run itself.
        count = 1 if run.settings.is_closed_form else IMAGES
        count = max(count, min(IMAGES, _WINDOW_PIXELS // math.prod(layout.image_shape)))
        problems = list(itertools.islice(varying, count))
        found = cls.of_problems(problems, run.settings, fit.noise_std)
        if run.frames is None or fit.prior.runs_fluorescence or not problems:
            return found
        # In one frame, aliases pass for noise. The frames' differences show its true level.
        values = problems[0].with_nan()
        usual = float(np.mean(found.std(values[np.isfinite(values)]) ** 2))
        share = fit.noise_std**2 / (usual or math.inf)
        return replace(found, gain=share * found.gain, intercept=share * found.intercept)

    @classmethod
    def of_problems(cls, problems: list[Problem], settings: Settings, otherwise: float) -> Self:
        """Measures the noise, or assumes the deviation `otherwise` if the images are small."""
        if not problems:
            return cls()
        detector = measure_detector([(one.values, one.missing) for one in problems], False)
        samples = [patches_of(detector.applied(problem), _PATCHES) for problem in problems]
        line = settings.noise if isinstance(settings.noise, PhotonNoise) else None
        if line is None and settings.noise_std is None:
            line = estimate_photons(samples)
        level = settings.noise_std or flat_noise(samples) or otherwise
        gain, intercept = (line.gain, line.intercept) if line else (0.0, level * level)
        return cls(gain, intercept, detector.whitening, bool(detector.clipped_std))

    def std(self, values: np.ndarray) -> np.ndarray:
        """Returns each pixel's standard deviation before any correlation.

        The variance is linear in the value, so noisy values give it without bias.
        """
        unit = math.sqrt(abs(self.intercept)) + self.gain or 1.0  # keeps squares in range
        variance = values * (self.gain / unit / unit) + self.intercept / unit / unit
        return np.sqrt(np.fmax(variance, 0, out=variance), out=variance) * unit

    def draw(self, std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns correlated noise in the image's units, given each pixel's `std`."""
        white = rng.standard_normal(std.shape, np.float32) * std
        return white if self.whitening is None else self.whitening.colour(white)
