"""Matches the guides to one band: the shift that georeferencing leaves, and the band's MTF.

    shift = argmin  min over g of |d - g . h(shift)|^2
    MTF   = argmin  mean over blocks of log min over g of |diff(b) - g . diff(A guides)|^2

Our own. b is the band, d its finest detail, and h that of the shifted, degraded guides. A is the
trial blur with the sampling, and diff the differences between neighbouring pixels. The gains g are
eliminated by linear least squares. One shift serves the scene, so parallax is not followed.

The blur is relative to the guides', so the result gets their sharpness. Products are often
sharpened and resampled, which no Gaussian describes, so the MTF is fitted at half the Nyquist
frequency as well as at it. A "label" is a band's nominal PSF.

Fine texture that only the guides have passes for blur, as in the short-wave infrared, and undoing
it rings. That error grows with the share of the band that the guides leave unexplained, and the
logarithm flattens the cost by the same share. So a firm pull to the label holds just such bands.
"""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, optimize

from napari_rwpsr.core.guides.fits import Example
from napari_rwpsr.core.guides.gains import GuideWindow, Pair, Standardisation
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.psf.gaussian import SatellitePSF, gaussian_half_mtf
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import busiest, finer, window_shape

_MATCHED_PIXELS = 2**14  # of input; more are steadier, and slower
_FARTHEST = 1.5  # input pixels; a shift that reaches this bound is rejected
_NEGLIGIBLE = 0.03  # output pixels; a smaller shift is not applied
_CHANCE = 25  # pixels' worth of residual that a shift could remove by luck
# Shading alone can pass for a shift of up to this many input pixels, which removes this share.
_FAR, _LEAST_GAIN = 0.05, 0.025
_MTF = np.geomspace(0.12, 0.75, 7)  # the trials, at the Nyquist frequency
_BOOST = np.linspace(1, 1.75, 4)  # of the MTF at half Nyquist, over a Gaussian's
_BLOCK, _FEWEST_BLOCKS = 12, 6  # a block's side in input pixels, and how many are needed
# The cost of an MTF that lies a factor of e from the label's, for a PSF that is narrower than the
# label and for a wider one. More leaves a band soft whose label is too narrow.
_PULLS = 0.01, 0.25
_FINER = 12  # steps that are interpolated between two trials


def clearest_pair(examples: list[Example], grids: Grids) -> Pair:
    """Returns the part of a band's windows that has the most structure and guides over it."""
    units, factors = Standardisation.of([band for band, _ in examples]), grids.factors
    coarse = tuple(slice(None, None, f) for f in factors)
    covered = [
        (units.standard(band if g.seen is None else np.where(g.seen[coarse], band, np.nan)), g)
        for band, g in examples
    ]
    band, guides = max(covered, key=lambda one: np.nansum(np.abs(np.diff(one[0]))))
    window = busiest(band, np.isnan(band), window_shape(band.shape, _MATCHED_PIXELS))
    over = np.ascontiguousarray(guides.values[:, *finer(window, factors)])
    return Pair(band[window], GuideWindow(over, grids), grids)


def measured_shift(pair: Pair, progress: Progress) -> tuple[float, ...]:
    """Returns how far to move the guides along each axis, in output pixels, or zeros if unsure."""
    grids, none = pair.grids, np.zeros(len(pair.grids.factors))
    wanted = _in_blocks(pair.band_detail[np.newaxis])

    @cache
    def left_over(*shift: float) -> np.ndarray:
        progress(0.0, "Registering the guides")
        low = Grids(grids.imaging, shift).coarsen(pair.guides.values)
        return _left_over(_in_blocks(pair.finest(low)), wanted)

    before = np.linalg.norm(left_over(*none), axis=1, keepdims=True)
    before += 1e-3 * before.mean() + 1e-9  # each block has the same say, unless it is empty
    before *= np.linalg.norm(left_over(*none) / before) + 1e-9

    def residual(shift: np.ndarray) -> np.ndarray:
        return (left_over(*shift) / before).ravel()

    def slopes(shift: np.ndarray) -> np.ndarray:
        return optimize.approx_fprime(shift, residual, 0.02)  # well above float32's rounding

    limit = _FARTHEST * np.array(grids.factors)
    found = optimize.least_squares(
        residual, none, slopes, (-limit, limit), "dogbox", ftol=2e-3, xtol=1e-2, max_nfev=12
    )
    gained, far = 1 - 2 * found.cost, np.abs(found.x / grids.factors).max() > _FAR
    is_real = gained > max(_CHANCE / (pair.usable.sum() + 1), 0 if far else _LEAST_GAIN)
    is_needed = is_real and np.abs(found.x).max() >= _NEGLIGIBLE and not found.active_mask.any()
    return tuple((np.round(found.x, 2) if is_needed else none).tolist())


def measured_blur(pair: Pair, label: SatellitePSF, progress: Progress) -> SatellitePSF | None:
    """Returns the PSF of a band in a plane, or None if the pair is too small."""
    steps = _diffs(pair.band[np.newaxis])
    usable = _in_blocks(pair.usable[np.newaxis]).all((1, 2)) & steps.any((1, 2))
    if usable.sum() < _FEWEST_BLOCKS:
        return None
    imaging, shift = pair.grids.imaging, measured_shift(pair, progress)
    trials, costs = list(itertools.product(_MTF, _BOOST)), []
    for number, trial in enumerate(trials):
        progress(number / len(trials), "Measuring the PSF")
        grids = Grids(replace(imaging, kernel=_blur(*trial).kernel(imaging.grid)), shift)
        left = _left_over(_diffs(grids.coarsen(pair.guides.values))[usable], steps[usable])
        costs.append(np.log(np.square(left).sum(1) + 1e-12).mean())
    return _best(np.reshape(costs, (len(_MTF), len(_BOOST))), label)


def _blur(mtf: float, boost: float) -> SatellitePSF:
    if boost < 1.02:
        return SatellitePSF(round(mtf, 3))
    return SatellitePSF(round(mtf, 3), round(boost * gaussian_half_mtf(mtf), 3))


def _in_blocks(images: np.ndarray) -> np.ndarray:
    """Returns a stack of images as (blocks, images, pixels), less what fills no whole block."""
    sides = [min(n, _BLOCK) for n in images.shape[1:]]
    blocks = sliding_window_view(images, (len(images), *sides))[0]
    blocks = blocks[tuple(slice(None, None, side) for side in sides)]
    return blocks.astype(float).reshape(-1, len(images), math.prod(sides))


def _diffs(images: np.ndarray) -> np.ndarray:
    """Returns differences along y and x, in blocks. They weigh all frequencies about alike."""
    steps = (np.diff(images, axis=axis, append=images.take([-1], axis)) for axis in (1, 2))
    return np.concatenate([_in_blocks(one) for one in steps], 2)


def _left_over(guides: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Regresses the band on the guides in each block, and returns (blocks, pixels) of the rest."""
    normal = guides @ guides.mT
    ridge = 1e-5 * np.trace(normal, axis1=1, axis2=2) + 1e-12
    normal += ridge[:, np.newaxis, np.newaxis] * np.eye(normal.shape[1])
    return (band - np.linalg.solve(normal, guides @ band.mT).mT @ guides)[:, 0]


def _best(cost: np.ndarray, label: SatellitePSF) -> SatellitePSF:
    """Returns the PSF at the minimum of `cost`, interpolated and drawn towards the label."""
    places = [np.arange((n - 1) * _FINER + 1) / _FINER for n in cost.shape]
    smooth = ndimage.map_coordinates(cost, np.meshgrid(*places, indexing="ij"), mode="nearest")
    mtf = np.exp(np.interp(places[0], range(len(_MTF)), np.log(_MTF)))
    boost = np.interp(places[1], range(len(_BOOST)), _BOOST)
    nominal = float(np.mean(label.mtf))
    distance = np.add.outer(np.abs(np.log(mtf / nominal)), np.log(boost))
    for pull in _PULLS:
        row, column = np.unravel_index(np.argmin(smooth + pull * distance), smooth.shape)
        if boost[column] * gaussian_half_mtf(mtf[row]) >= gaussian_half_mtf(nominal):
            break
    return _blur(float(mtf[row]), float(boost[column]))
