"""The haze of a widefield stack, solved on binned pixels before the stack or any tile of it is.

Our own. Haze comes from far away and settles slowly, but it is smooth. So a convex solve of the
binned stack gives a coarse scene c, from which the iterations start, and a gain for each plane. A
tile's own model A_t wraps around, and misses light that the whole stack's model A brings to it:

    far light = (A c)(tile) - A_t c(tile and its margin)

The tile is fitted as A_t x + far light. It therefore starts and moves as it would in the whole.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.open_boundary import OpenBoundaryModel, scene_shape
from napari_rwpsr.core.model.problem import Surroundings
from napari_rwpsr.core.priors.fluorescence.engine import Counts, Deconvolution
from napari_rwpsr.core.priors.fluorescence.resampling import binned, coarsened, interpolated
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window

SIDE = 4  # pixels in a bin: 2 did no better, and costs four times as much
_STEPS = 100  # with 40, real specimens lost 0.2 dB
# Along z, y and x. The data hardly show a body's thickness, so any smoothing along z spreads a dim
# one, and lowers its level. Too little across leaves blobs that are too wide to be smoothed later.
_MU = 220.0, 2.7, 2.7


class CoarseStack:
    """The solved stack of this `shape`, given the `means` of its bins of `side` x `side` pixels."""

    def __init__(
        self,
        means: Counts,
        shape: tuple[int, ...],
        side: int,
        imaging: Imaging,
        progress: Progress,
        mu: ArrayLike = _MU,
    ) -> None:
        self._bin = np.array([1, side, side])
        self._coarse = coarsened(imaging, self._bin * imaging.factors, (1, 1, 1))
        periodic = self._like(scene_shape(shape, imaging), means.photons.shape)
        solver = Deconvolution(means.times(side**2), periodic, flickers=True)
        solver.quicken()
        solver.start(solver.smoothed())
        solver.convex(mu, progress, _STEPS)
        self._room, self._gains = solver.model.room, solver.gains
        self._scene, self._light = solver.x / side**2, solver.predicted() / side**2

    @classmethod
    def of(
        cls, counts: Counts, imaging: Imaging, progress: Progress, mu: ArrayLike = _MU
    ) -> "CoarseStack":
        """Returns the coarse solve of a stack that is in memory, and is not dense."""
        means = binned(counts, (1, SIDE, SIDE))
        return cls(means, counts.photons.shape, SIDE, imaging, progress, mu)

    def _like(self, periods: Sequence[int], shape: tuple[int, ...]) -> Imaging:
        """Returns the imaging of bins of this shape, which wraps after `periods` input pixels."""
        sides = np.maximum(np.round(periods / self._bin).astype(int), shape)
        return replace(self._coarse, scene_shape=tuple(sides.tolist()))

    def around(self, window: Window, imaging: Imaging, bins: Sequence[int]) -> Surroundings:
        """Returns what a window of all planes needs, which starts at the edge of a coarse bin.

        It will be solved under `imaging`, with its pixels in these `bins`.
        """
        shape = np.array([part.stop - part.start for part in window])
        solved = -(-shape // bins)
        padded = np.array(scene_shape(tuple(solved.tolist()), imaging))
        start, before = self._scene, (padded - solved) // 2
        for axis, f in enumerate(imaging.factors):
            voxels = (np.arange(padded[axis] * f) + 0.5) / f - before[axis]
            places = (window[axis].start + voxels * bins[axis]) / self._bin[axis] - 0.5
            start = interpolated(start, axis, places + self._room[axis][0])
        periods = len(self._scene), *(padded * bins)[1:]
        return Surroundings(start, self._gains, self._far_light(window, periods))

    def _far_light(self, window: Window, periods: Sequence[int]) -> np.ndarray | None:
        side, scene = int(self._bin[-1]), self._scene
        bins = [slice(part.start // side, -(-part.stop // side)) for part in window[1:]]
        light = self._light[:, *bins]
        own = self._like(periods, light.shape)
        if (light.shape, own.scene_shape) == (self._light.shape, scene.shape):
            return None
        model = OpenBoundaryModel(light.shape, own)
        for axis, part in enumerate(bins, 1):
            first = self._room[axis][0] + part.start - model.room[axis][0]
            scene = scene.take(first + np.arange(model.scene_shape[axis]), axis, mode="wrap")
        far = light - model.apply(scene)
        for axis in (2, 1):
            pixels = np.arange(window[axis].stop - window[axis].start)
            far = interpolated(far, axis, (pixels + 0.5) / side - 0.5)
        return far
