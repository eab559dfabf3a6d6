"""Scores a trial PSF by the Poisson deviance that a short deconvolution of a crop leaves.

    misfit = mean of 2 (c log(c / m) - c + m)

c is the data and m the blurred solution, both in photons plus the camera's dark variance. Our own.
The solution is the fluorescence engine's at a fixed mu. It cannot be negative, so it cannot make up
for a wrong PSF.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from napari_rwpsr.core.analysis.blur.estimate import read_windows
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.noise.camera import find_camera
from napari_rwpsr.core.priors.fluorescence.engine import Counts, Deconvolution
from napari_rwpsr.core.priors.fluorescence.network import run_trained, was_trained_for
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE, lacks_haze
from napari_rwpsr.core.priors.fluorescence.selection import judged_pixels
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.run.image import detector_of, make_problem
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import in_blocks
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_solves, map_threaded
from napari_rwpsr.core.support.windows import from_even_row

# The crop's size after binning, with its pixels by number of axes. It bounds the cost of a trial.
_PIXELS, _MOST_PLANES, _SHORTEST_SIDE = {2: 192**2, 3: 32 * 48**2}, 40, 24
_WINDOWS = 9  # that are searched for the crop, each twice as wide as it
_FINEST_WIDTH = 2.2  # pixels: binning leaves the FWHM at least this wide, near Nyquist's rate
# The convex mu and iterations of each trial, with the trained ones to follow and without. In the
# latter, a higher mu follows the noise, and hides that a PSF is too wide.
_CONVEX = {True: (10.0, 40), False: (1.0, 70)}


class Crop(NamedTuple):
    values: np.ndarray  # with NaN for missing data
    binning: tuple[int, ...]
    offset: float  # of its middle plane from the image's, in the image's planes
    clarity: float  # its detail over its noise


def clearest_crop(
    array: Any, layout: Layout, channel: int, imaging: Imaging | None = None
) -> Crop | None:
    """Returns the crop with most detail for its noise, or None if the image is too small or empty.

    Given the `imaging`, oversampled axes are binned. So are those of a widefield stack, to widen
    the crop: haze from a body that goes on beyond it would pass for an aberration.
    """
    shape = layout.image_shape
    if len(shape) not in _PIXELS or min(shape[-2:]) < _SHORTEST_SIDE:
        return None
    most = [max(n // _SHORTEST_SIDE, 1) for n in shape]
    binning = np.divide(imaging.blur_width if imaging else 1, _FINEST_WIDTH).astype(int).clip(1)
    is_hazy = imaging and imaging.is_widefield_volume
    binning = np.minimum(binning * ((1, 2, 2) if is_hazy else 1), most)
    planes = [min(n, _MOST_PLANES) for n in (shape // binning)[:-2]]
    side = math.isqrt(_PIXELS[len(shape)] // math.prod(planes))
    wide = (*shape[:-2], *np.minimum(shape[-2:], 2 * side * binning[-2:]).tolist())
    parts = []
    for values in itertools.islice(read_windows(array, layout, channel, wide), _WINDOWS):
        whole = tuple(slice(n - n % b) for n, b in zip(values.shape, binning, strict=True))
        blocks, within = in_blocks(values[whole], tuple(binning))
        values = blocks.mean(within)
        if np.isfinite(values).mean() > 0.5 and np.nanmin(values) < np.nanmax(values):
            sides = np.minimum(values.shape, (*planes, side, side))
            crop, clarity = _clearest_window(values, sides)
            offset = ((crop[0].start + crop[0].stop) * binning[0] - shape[0]) / 2
            parts.append(Crop(values[crop], tuple(map(int, binning)), float(offset), clarity))
    return max(parts, key=lambda part: part.clarity, default=None)


def _clearest_window(values: np.ndarray, shape: np.ndarray) -> tuple[tuple[slice, ...], float]:
    """Returns the window of this shape with the most band-pass energy, and its clarity."""
    low, high = np.nanmin(values), np.nanmax(values)
    light = (np.nan_to_num(values, nan=np.nanmedian(values)) - low) / (high - low)
    root = np.sqrt(light + np.median(light), dtype=np.float32)  # evens out photon noise
    # Weights that fall towards the crop's borders keep its objects whole.
    detail = _detail(root) ** 2
    for _ in range(2):
        detail = ndimage.uniform_filter(detail, np.maximum(shape // 2, 1), mode="constant")
    centre = np.unravel_index(detail.argmax(), detail.shape)
    corner = np.clip(centre - shape // 2, 0, values.shape - shape)
    crop = from_even_row(tuple(slice(a, a + k) for a, k in zip(corner, shape, strict=True)))
    noise = np.abs(np.diff(np.diff(root[crop], 2, -1), 2, -2)).mean()
    return crop, float(np.sqrt(detail.max()) / max(noise, 1e-12))


def _detail(image: np.ndarray) -> np.ndarray:
    fine, coarse = (ndimage.gaussian_filter(image, sigma, axes=(-2, -1)) for sigma in (1, 2.5))
    return fine - coarse


class _Solved(NamedTuple):
    scene: np.ndarray  # with its margin
    predicted: np.ndarray  # the scene blurred again, in photons


class Misfit:
    """Scores PSFs on one crop. `start` is the PSF that sets the noise model and the scale."""

    def __init__(self, part: Crop, settings: Settings, start: PSF, trained: bool) -> None:
        """`trained` iterations prefer compact objects, and only they tell aberrations from them."""
        pixel = settings.grid.pixel_size_um
        self._settings = Settings(
            factor=1,
            psf=start,
            prior=FLUORESCENCE.name,
            axes=tuple(range(part.values.ndim)),
            pixel_size=pixel and tuple(np.multiply(pixel, part.binning)),
            mend_flaws=settings.mend_flaws,
        )
        problem, options = make_problem(part.values, self._settings), self._settings.options()
        self._width = problem.model.imaging.blur_width
        self._trained = trained and was_trained_for(problem.model.imaging)
        self._detector = detector_of([problem], FLUORESCENCE, options, settings.mend_flaws)
        self._problem = problem = self._detector.applied(problem)
        self.can_judge = not (problem.scaling.constant or self._detector.filtered_std)
        self._solved: dict[PSF, _Solved] = {}
        if self.can_judge:
            self._camera = find_camera([problem], None, None, None)
            self._photons, self._observed = self._camera.photons(problem)
            self._judged = judged_pixels(problem)

    @property
    def detail_um(self) -> float:
        """How far the centroid of a stack's detail lies beyond its middle plane."""
        energy = np.square(_detail(self._photons)).sum((1, 2)) ** 2
        planes = np.average(np.arange(len(energy)), weights=energy) - (len(energy) - 1) / 2
        return float(planes * (self._settings.grid.pixel_size_um or [0])[0])

    def of(self, blurs: Sequence[PSF], progress: Progress, expected: int) -> np.ndarray:
        """Returns the mean Poisson deviance under each PSF, which noise alone makes about 1.

        `expected` is about how many PSFs the whole of `progress` will try.
        """
        new = [psf for psf in dict.fromkeys(blurs) if psf not in self._solved]
        share = progress.part(len(self._solved) / expected, len([*self._solved, *new]) / expected)
        solved = map_solves(self._fit, new, share.named("Fitting the PSF"))
        self._solved |= zip(new, solved, strict=True)
        return np.array([self._deviance(self._solved[psf].predicted) for psf in blurs])

    def of_scene(self, solved_under: PSF, blurs: Sequence[PSF]) -> np.ndarray:
        """Returns the deviance under each PSF of one scene, which `of` has solved. That is quick.

        Near that scene's own PSF, it has about the slope of `of`, and more curvature.
        """
        scene = self._solved[solved_under].scene

        def deviance(psf: PSF) -> float:
            solver = self._solver(psf, scene.shape)
            solver.start(scene)
            return self._deviance(solver.fitted())

        return np.array(map_threaded(deviance, blurs))

    def _deviance(self, predicted: np.ndarray) -> float:
        dark = self._camera.dark_variance
        counts = np.maximum(self._photons[self._judged].astype(float) + dark, 1e-3)
        return 2 * special.kl_div(counts, np.maximum(predicted[self._judged], 0) + dark).mean()

    def lacks_haze(self, psf: PSF) -> bool:
        """Returns whether `psf`, already scored by `of`, predicts haze that the crop lacks."""
        is_widefield = self._problem.model.imaging.is_widefield_volume
        return is_widefield and lacks_haze(self._problem, self._camera, self._solved[psf].predicted)

    def _solver(self, psf: PSF, scene_shape: tuple[int, ...] | None = None) -> Deconvolution:
        imaging = self._detector.imaging(
            replace(self._settings, psf=psf).imaging(0, self._photons.shape)
        )
        counts = Counts(self._photons, self._camera.dark_variance, self._observed)
        imaging = replace(imaging, scene_shape=scene_shape)
        return Deconvolution(counts, imaging, imaging.is_widefield_volume, self._width)

    def _fit(self, psf: PSF, progress: Progress) -> _Solved:
        solver = self._solver(psf)
        solver.start(solver.smoothed())
        mu, steps = _CONVEX[self._trained]
        solver.convex(mu, progress.part(0, 0.5), steps)
        if self._trained:
            run_trained(solver, 1.0, progress.part(0.5, 1))
        return _Solved(solver.x, solver.fitted())
