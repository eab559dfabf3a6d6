"""Accelerated Richardson-Lucy iterations for one plane or stack: plain, convex or trained.

With b the photons, d the dark variance, w the exposure and A = S K blur and sampling, the step of
Richardson (J. Opt. Soc. Am. 62, 1972) and Lucy (Astron. J. 79, 1974) multiplies x by 1 + u:

    u = A' (w (b - A x) / (A x + d)) / A' w

Adding d makes read noise part of a Poisson count (Snyder, Hammoud and White, J. Opt. Soc. Am. A 10,
1993). We step in t = log x, with momentum, and x extends into an unknown margin around the image.

plain    nothing more. The number of iterations is the only regularisation.
convex   adds Good's roughness |grad sqrt(x)|^2 (Good and Gaskins, Biometrika 58, 1971), over mu
         times the photons under the PSF at that place. So bright parts are sharpened further.
trained  goes on from the convex result. A small network sets each voxel's step, momentum and
         smoothing (see `network`). It is told that the exposure was mu times the real one.

The number of iterations is fixed beforehand, so the result is a smooth function of the data.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel
from napari_rwpsr.core.support.pixels import enlarge_blocks
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_threaded, row_blocks
from napari_rwpsr.core.support.windows import central

# The weights in `network` were trained after these, so a change needs a new training.
CONVEX_STEPS = 25  # more sharpen sparse scenes further, at their cost in time
START_WIDTHS = 0.4  # FWHM, by which the data are smoothed to start from: less keeps their noise
_ROUGHNESS = 6.0  # the weight at mu = 1: less suits points, and more suits soft specimens
_MODEL_ERROR = 0.03  # relative: however bright the image, the PSF is no truer than this
_MOST_MOMENTUM = 0.92  # more converges sooner in haze, but rings in even bodies
_UNSEEN = 0.02  # is added to A' w, which is zero far from any data
_KNEE = 0.2  # of the dark noise: roughness is taken above this, so that darkness is not stiff
LEAST_LOG = -8.0  # of x in photons: a voxel that fell further could not come back in time
_LARGE = 3.0  # FWHM, over which light is summed: less would bring back noise
_LOBE = 0.01  # of the PSF's peak: a shallower one, such as a measured PSF's noise, does no harm

# The plain iterations at the end, per axial FWHM of a stack's depth, since its haze slows them.
# More weigh faint spots better, and add grain and time.
_PLAIN_PER_WIDTH, _MOST_PLAIN = 3.0, 18.0
_HALF_MU = 0.3  # at which they are halved, so that a low mu still smooths

_BLOCK = 2**16
_STEP = "Returning light to its source"


class Counts(NamedTuple):
    """An image in photons above the floor. Pixels that have no exposure hold a smooth guess."""

    photons: np.ndarray
    dark_variance: float
    exposure: np.ndarray | None = None  # in frames; None if it is 1 everywhere
    background: np.ndarray | None = None  # known light that the scene need not explain
    dense: bool = False  # whether there is a sample at each output pixel, as of joined frames

    def times(self, pixels: int) -> "Counts":
        """Returns the counts of bins that hold this many pixels, if these are their means."""
        background = None if self.background is None else self.background * pixels
        scaled = self.photons * pixels, self.dark_variance * pixels
        return Counts(*scaled, self.exposure, background, self.dense)


class Deconvolution:
    """The scene `x` of one image, in photons and with its margin, and the steps that improve it.

    If the stack `flickers`, each plane gets its likeliest gain, from 0.5 to 2. No sample makes one
    widefield plane brighter than another, but the lamp, bleaching and haze that leaves do.
    """

    def __init__(
        self,
        counts: Counts,
        imaging: Imaging,
        flickers: bool = False,
        blur_width: Sequence[float] | None = None,
    ) -> None:
        """PSFs that are to be compared need one `blur_width`, which scales the roughness."""
        self._blur_width = np.array(blur_width or imaging.blur_width)
        self.counts, self.imaging, self._flickers = counts, imaging, flickers
        self._cell = imaging.factors if counts.dense else (1,) * counts.photons.ndim
        shape = tuple(n // f for n, f in zip(counts.photons.shape, self._cell, strict=True))
        self.model = OpenBoundaryModel(shape, imaging, counts.dense)
        self.width = self._blur_width * imaging.factors  # in the scene's voxels
        self.gains = np.ones((1,) * counts.photons.ndim, np.float32)
        self.seen = self._curvature()
        # A PSF that whitens the noise has negative lobes. They bring a pixel its neighbours' shot
        # noise, however dark they make it, and may raise a step's gain above 1.
        self.least_light: np.ndarray | None = None
        core = imaging.kernel[central(imaging.kernel.shape, 31)]
        if core.min() < -_LOBE * core.max():
            self.least_light = self.local_light(0.7)
            self.seen *= np.float32(max(np.abs(fft.rfftn(core, [32] * core.ndim)).max(), 1) ** 2)
        self.x, self.t, self.move = (np.empty_like(self.seen) for _ in range(3))  # as volumes
        self._rows = row_blocks(math.prod(self.x.shape[:2]), self.x.shape[2], _BLOCK)

    def _curvature(self, light: np.ndarray | None = None) -> np.ndarray:
        """Returns A' w, with each w cut to the share of its variance that this `light` makes."""
        photons, dark, exposure, *_ = self.counts
        weights = np.ones_like(photons) if light is None else light / (light + np.float32(dark))
        back = self.model.adjoint(weights if exposure is None else weights * exposure)
        return _as_volume(np.maximum(back, 0) + np.float32(_UNSEEN))

    def quicken(self) -> None:
        """Lengthens steps that dark noise shortens, so dim parts keep up with bright ones."""
        self.seen *= self._curvature(self.local_light(1.0) + self._knee) / self._curvature()

    def twin(self) -> Self:
        """Returns a solver that shares the model, and can run beside this one. It needs a start."""
        twin = copy.copy(self)
        twin.x, twin.t, twin.move = (np.empty_like(self.seen) for _ in range(3))
        return twin

    def start(self, scene: np.ndarray) -> None:
        """Sets x, which has the model's `scene_shape`, and forgets the momentum."""
        np.maximum(_as_volume(scene), math.exp(LEAST_LOG), out=self.x)
        np.log(self.x, out=self.t)
        self.move[:] = 0

    def smoothed(self, widths: float = START_WIDTHS) -> np.ndarray:
        """Returns the data as a scene to start from: smoothed, and mirrored into the margin."""
        light = self.local_light(widths, self.counts.background)
        return self.as_scene(light + self._knee, "symmetric")

    def scene(self) -> np.ndarray:
        """Returns a copy of x on the output grid, without its margin."""
        return self.x.reshape(self.model.scene_shape)[self.model.inside].copy()

    def predicted(self) -> np.ndarray:
        """Returns the photons that x would give, with the background but without the gains."""
        light = self.model.apply(self.x.reshape(self.model.scene_shape))
        if self.counts.background is not None:
            light += self.counts.background
        return light

    def drive(self) -> np.ndarray:
        """Returns u times A' w."""
        from napari_rwpsr.core.priors.fluorescence.steps import relative_residual

        light, (photons, dark, exposure, *_) = self.predicted(), self.counts
        if self._flickers:
            self.gains = self._likeliest_gains(light)
            photons = photons / self.gains
        if self.least_light is not None:
            lift = np.maximum(self.least_light - light, 0)  # leaves the residual as it is
            light, photons = light + lift, photons + lift

        def work(rows: slice) -> None:
            relative_residual(light[rows].ravel(), photons[rows].ravel(), np.float32(dark))
            if exposure is not None:
                light[rows] *= exposure[rows]

        map_threaded(work, row_blocks(len(light), light[0].size, _BLOCK))
        return _as_volume(self.model.adjoint(light))

    def fitted(self) -> np.ndarray:
        """Returns the predicted photons, with the gains if the stack flickers."""
        light = self.predicted()
        return light * self._likeliest_gains(light) if self._flickers else light

    def _likeliest_gains(self, light: np.ndarray) -> np.ndarray:
        photons, dark, exposure, *_ = self.counts
        weights = np.ones_like(light) if exposure is None else exposure
        found, expected = (
            np.maximum(((item + dark) * weights).sum((1, 2), keepdims=True), 0) + 1e-3
            for item in (photons, light)
        )
        return np.clip(found / expected * (expected.sum() / found.sum()), 0.5, 2)

    def plain(self, iterations: float, progress: Progress) -> None:
        """Does Richardson-Lucy from an even scene. The last iteration may be a part of one."""
        photons, dark, exposure, background, _ = self.counts
        light = np.maximum(photons if background is None else photons - background, -dark)
        back = _as_volume(self.model.adjoint(light if exposure is None else light * exposure))
        even = np.float32(max(light.mean(), 0))  # stays where no data reach
        self.start(np.maximum((back + _UNSEEN * even) / self.seen, 0) + self._knee)  # the first
        self._go_on(iterations - 1, progress)

    def _go_on(self, iterations: float, progress: Progress) -> None:
        """Does plain iterations from the present x."""
        self.convex(math.inf, progress, math.ceil(iterations))
        self.t -= np.float32(-iterations % 1) * self.move
        np.exp(self.t, out=self.x)

    def convex(
        self, mu: ArrayLike, progress: Progress, steps: int = CONVEX_STEPS, lent: float = 0.0
    ) -> None:
        """Iterates from the present x. `mu` may be one per axis. At infinity, steps are plain.

        Along z, each voxel is smoothed as if it had `lent` more photons.
        """
        from napari_rwpsr.core.priors.fluorescence.steps import convex_step

        scales = (self.width / 2.35) ** 2 * _ROUGHNESS / np.maximum(mu, 1e-12)
        scales = np.r_[0, scales][-3:].astype(np.float32)
        root, relief = np.empty_like(self.x), np.float32(lent * self._blur_width.prod() / 2)
        for step in range(steps):
            progress(step / steps, _STEP)
            np.sqrt(np.add(self.x, self._knee, out=root), out=root)
            momentum = np.float32(min(step / (step + 2), _MOST_MOMENTUM))
            given = self.drive(), self.seen, root, self._roughness_weight
            self.step(partial(convex_step, self.move, *given, scales, relief, momentum))

    def give_back(self, mu: float, trust: float, progress: Progress) -> None:
        """Returns to x the light that the regulariser left in the residual.

        Any roughness is lower in a dimmer scene, so it costs sharp objects some of their light, and
        faint ones most. Each neighbourhood is scaled to the light that the data show there. Under
        haze, which makes a faint spot's light slow to gather, some plain iterations follow. Their
        number falls with the `trust` in the model, from 1 to 0, since they would fit its error too.
        """
        curvature = self._curvature(np.maximum(self.predicted(), 0))
        width = self.width / math.sqrt(min(max(mu, 1e-3), 1))
        slope, curvature = (large_scales(self.x * a, width) for a in (self.drive(), curvature))
        self.x *= np.clip(1 + slope / np.maximum(curvature, 1e-9), 0.5, 2)  # Newton's step
        if trust and self.imaging.is_widefield_volume:
            most = min(_PLAIN_PER_WIDTH * self.model.shape[0] / self._blur_width[0], _MOST_PLAIN)
            self.start(self.x)
            self._go_on(most * trust * mu / (mu + _HALF_MU), progress)

    def step(self, loop: Callable[[int, int], None]) -> None:
        """Has `loop` write the move of all rows, and makes that move."""
        x, t, move = (item.reshape(-1, item.shape[-1]) for item in (self.x, self.t, self.move))

        def advance(rows: slice) -> None:
            t[rows] += move[rows]
            np.exp(np.maximum(t[rows], LEAST_LOG, out=t[rows]), out=x[rows])

        map_threaded(lambda rows: loop(rows.start, rows.stop), self._rows)
        map_threaded(advance, self._rows)

    @cached_property
    def _knee(self) -> np.float32:
        return np.float32(_KNEE * math.sqrt(self.counts.dark_variance))

    @cached_property
    def _roughness_weight(self) -> np.ndarray:
        """One over the photons under the PSF, which is about their relative variance."""
        light = self.local_light(1.0) + self._knee
        variance = (light + np.float32(self.counts.dark_variance)) / (light + 5 * self._knee) ** 2
        variance += np.float32(_MODEL_ERROR**2)
        spot = np.float32(self._blur_width.prod())
        return self.as_scene(variance / spot, "edge")

    def local_light(self, widths: float, less: np.ndarray | None = None) -> np.ndarray:
        """Returns the smoothed photons, `less` any given light, and never below zero."""
        photons = self.counts.photons if less is None else self.counts.photons - less
        return np.maximum(self.smooth(photons, widths), 0)

    def smooth(self, samples: np.ndarray, widths: float) -> np.ndarray:
        """Returns the samples under a Gaussian whose sigma is `widths` times the PSF's FWHM."""
        sigma = widths * self._blur_width * self._cell
        return ndimage.gaussian_filter(samples, sigma, truncate=2.5)

    def as_scene(self, samples: np.ndarray, mode: str) -> np.ndarray:
        """Returns smooth values at the data's samples as a volume like x, padded by `mode`."""
        factors = tuple(f // cell for f, cell in zip(self.model.factors, self._cell, strict=True))
        room = np.multiply(self.model.room, np.array(self._cell)[:, np.newaxis])
        scene = enlarge_blocks(np.pad(samples, room, mode), factors)  # type: ignore[call-overload]
        sigma = [0.55 * f * (f > 1) for f in factors]
        return _as_volume(ndimage.gaussian_filter(scene, sigma, truncate=2.5))


def large_scales(volume: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Returns the volume less its detail, by a lateral filter that is its own adjoint."""
    sides = 2 * np.round(_LARGE * width[-2:] / 2).astype(int) + 1
    for _ in range(2):
        volume = ndimage.uniform_filter(volume, sides, mode="wrap", axes=(1, 2))
    return volume


def _as_volume(array: np.ndarray) -> np.ndarray:
    return array.reshape((1, *array.shape)[-3:])


def load_compiler() -> None:
    """Imports numba and has it set itself up, which takes about a second."""
    from napari_rwpsr.core.priors.fluorescence.steps import relative_residual

    relative_residual(*np.ones((2, 1), np.float32), np.float32(1))
