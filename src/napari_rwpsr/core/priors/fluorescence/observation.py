"""What the fluorescence method fits for one image: its photons, any haze, and any other frames."""

import math
from functools import partial

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.problem import FindSurroundings, Problem
from napari_rwpsr.core.noise.camera import Camera
from napari_rwpsr.core.priors.fluorescence.coarse import CoarseStack
from napari_rwpsr.core.priors.fluorescence.engine import START_WIDTHS, Counts, Deconvolution
from napari_rwpsr.core.priors.fluorescence.resampling import binned, enlarged, working_grid
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.gaussian import FWHM_PER_SIGMA
from napari_rwpsr.core.support.pixels import enlarge_blocks, in_blocks
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import workers
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.core.time.joining import JoinedFrames, join


def surroundings(
    problem: Problem, camera: Camera, window: Window, progress: Progress
) -> FindSurroundings:
    """Returns those of a window of a widefield stack. One coarse solve serves all its windows."""

    def solved() -> CoarseStack:
        photons, exposure = camera.photons(problem)
        counts = Counts(photons, camera.dark_variance, exposure)
        return CoarseStack.of(counts, problem.model.imaging, progress)

    return partial(problem.remember(camera, solved).around, window)


class Observation:
    """One image on the grid that it is solved on, and the way back to its own grids.

    `photons` are the image's own, above the floor. `counts` are what is fitted: with any joined
    frames, corrected for each plane's gain, and in `bins` if the PSF is very wide.
    """

    def __init__(
        self, problem: Problem, camera: Camera, remove_haze: bool, progress: Progress
    ) -> None:
        self._given = given = problem.model.imaging
        self.imaging, self.bins = working_grid(given)
        self.photons, exposure = camera.photons(problem)
        own = counts = Counts(self.photons, camera.dark_variance, exposure)
        self.joined: JoinedFrames | None = None
        if problem.neighbours is not None:
            self.joined = joined = join(problem, camera, self.imaging.factors)
            counts = Counts(joined.photons, camera.dark_variance, joined.exposure, dense=True)
            frames = joined.pooled(1)
            mean = (joined.pooled(joined.photons) + 0.01 * self.photons) / (frames + 0.01)
            own = Counts(mean, camera.dark_variance, frames)
        self._start: np.ndarray | None = None
        self._gains: np.ndarray | float = 1.0
        background = find_haze(own.photons, own.dark_variance, given) if remove_haze else None
        if given.is_widefield_volume:
            whole = tuple(slice(0, n) for n in self.photons.shape)
            find = problem.surroundings
            if self.joined is not None:
                find = partial(CoarseStack.of(own, given, progress).around, whole)
            elif find is None:
                find = surroundings(problem, camera, whole, progress)
            self._start, self._gains, background = find(self.imaging, self.bins)
            planes = len(counts.photons) // len(self.photons)
            counts = counts._replace(photons=counts.photons / self._gains.repeat(planes, 0))
        self._cell = self.imaging.factors if counts.dense else (1,) * len(self.bins)
        if background is not None:
            counts = counts._replace(background=enlarge_blocks(background, self._cell))
        self._per_bin = math.prod(self.bins)
        self.counts = (
            binned(counts, self.bins).times(self._per_bin) if self._per_bin > 1 else counts
        )

    def solver(self, disturbance: np.ndarray | None = None) -> Deconvolution:
        """Returns a solver, with any `disturbance` added to the counts. It needs a start."""
        counts = self.counts
        if disturbance is not None:
            counts = counts._replace(photons=counts.photons + disturbance)
        return Deconvolution(counts, self.imaging)

    def start(self, solver: Deconvolution, mu: float) -> np.ndarray:
        """Returns the scene from which the regularised iterations begin."""
        # Under a very low mu, the iterations are too few to smooth as far as it asks.
        widths = START_WIDTHS * math.sqrt(max(0.1 / max(mu, 1e-3), 1))
        if self._start is None:
            return solver.smoothed(widths)
        sigma = math.sqrt(widths**2 - START_WIDTHS**2) * solver.width
        return ndimage.gaussian_filter(self._start, sigma, truncate=2.5) * self._per_bin

    def image(self, solver: Deconvolution) -> np.ndarray:
        """Returns the solver's scene in photons on the output grid."""
        steps = np.multiply(self._given.factors, self.bins) // self.imaging.factors
        shape = np.multiply(self.photons.shape, self._given.factors)
        image = enlarged(solver.scene() / self._per_bin, steps)[tuple(map(slice, shape))]
        return np.ascontiguousarray(image)

    def fitted(self, predicted: np.ndarray) -> np.ndarray:
        """Returns a solver's `predicted` photons at the image's own pixels."""
        own = predicted[tuple(slice(None, None, f) for f in self._cell)] / self._per_bin
        return enlarged(own, self.bins)[tuple(map(slice, self.photons.shape))] * self._gains

    def standardised(self, predicted: np.ndarray) -> np.ndarray:
        """Returns the residual of the counts over its standard deviation, one for each bin."""
        photons, dark, exposure, *_ = self.counts
        residual, variance = predicted - photons, np.maximum(predicted, 0) + np.float32(dark)
        if exposure is None:
            return residual / np.sqrt(variance)
        residual, variance = (self.pooled(item * exposure) for item in (residual, variance))
        return residual / np.sqrt(variance + np.float32(1e-6))

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum within each bin, of values at the samples of `counts`."""
        blocks, within = in_blocks(values, self._cell)
        return blocks.sum(within)


# Out-of-focus light in one widefield plane, as a second layer of the scene.
#
#     b = K x + H u,        x >= 0 and u >= 0
#
# Our own model. b is the image, K the PSF and H a Gaussian five times as wide. Both layers are
# fitted by Richardson-Lucy iterations (see `engine`), which begin with nearly all the light in u.
# So whatever either could explain stays in the haze, and that includes any wide, even object.

_WIDTH = 5.0  # of H, in widths of K
HAZE_REACH = 10  # in widths of K: what a tile's halo needs for the haze
# The share of the light that starts in x, and the iterations. Set on one real pair and three
# simulated thick samples, where shares up to 0.1 did about alike.
_FIRST_SHARE, _STEPS = 0.005, 70


def find_haze(photons: np.ndarray, dark_variance: float, imaging: Imaging) -> np.ndarray:
    """Returns H u in photons, on the input grid and with mirrored borders."""
    omega = [np.pi * np.arange(n) / n for n in photons.shape]
    fine = [w / f for w, f in zip(omega, imaging.factors, strict=True)]
    sigmas = _WIDTH * np.array(imaging.blur_width) / FWHM_PER_SIGMA
    gains = np.array(
        [
            convolution.response(imaging.symmetrised().kernel, fine, symmetric=True),
            np.outer(*(np.exp(-((w * s) ** 2) / 2) for w, s in zip(omega, sigmas, strict=True))),
        ],
        np.float32,
    )

    def blurred(layers: np.ndarray) -> np.ndarray:
        spectrum = fft.dctn(layers, axes=(-2, -1), workers=workers()) * gains
        return fft.idctn(spectrum, axes=(-2, -1), overwrite_x=True, workers=workers())

    dark = np.float32(dark_variance)
    counts = np.maximum(photons + dark, 0)
    start = np.maximum(ndimage.gaussian_filter(photons, sigmas), 0.1)
    last = layers = np.stack([_FIRST_SHARE * start, (1 - _FIRST_SHARE) * start])
    for step in range(_STEPS):
        ahead = layers * np.clip(layers / last, 0.5, 2) ** np.float32(step / (step + 3))
        ratio = counts / (np.maximum(blurred(ahead).sum(0), 0) + dark)
        last, layers = layers, np.maximum(ahead * blurred(ratio), 1e-4)
    return np.maximum(blurred(layers)[1], 0)
