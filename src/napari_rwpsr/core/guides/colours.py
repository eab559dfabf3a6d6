"""Restores colours or spectral bands as principal components (a Karhunen-Loeve transform).

    x = M^-1 restore(M b)        M = V' diag(s)

b holds the channels, s makes their noise equal so that it stays white, and V holds the eigenvectors
of the covariance of their scaled differences between pixels. Most of a scene's detail is common to
its bands, so the first component has a better SNR, and the others can be smoothed more. Each gets
its own mu. Only channels with the same PSF, prior and rule, and with correlated detail, are mixed.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.guides import sample
from napari_rwpsr.core.guides.fits import MixedFit, fields_of
from napari_rwpsr.core.guides.gains import noise_level
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.priors.base import Fit, Solution
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.run.arrays import is_lazy
from napari_rwpsr.core.run.channels import choose_and_solve
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.lower_bound import above_zero
from napari_rwpsr.core.run.request import Request, TileSize
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
from napari_rwpsr.core.support.progress import SILENT, Progress

Frame = tuple[Any, ...]
"""An Index with a slice of the colours, less any alpha, in place of its channel."""

_ALIKE = 0.6  # the correlation of detail that a band needs with another; stains seldom reach it
_FEWEST_PIXELS = 256  # differences, from which the covariance is estimated
_OWN_GAPS = 0.02  # the share of pixels that may be missing in some bands only
_EQUAL_NOISE = 1.5  # noise levels within this ratio differ by texture or chance


def usable_fits(request: Request, fits: np.ndarray | None) -> tuple[Request, np.ndarray | None]:
    """Drops the fits of decorrelated colours once a channel was left out or given its own mu."""
    if fits is None or not any(isinstance(fit, MixedFit) for fit in fits.flat):
        return request, fits
    layout, settings = request.layout, request.settings
    rules = [settings.rule(channel) for channel in range(layout.solved_channels)]
    solved = {index: fit for index, fit in np.ndenumerate(fits) if not math.isnan(fit.mu)}
    fixed = {layout.channel(index): fit.mu for index, fit in solved.items() if fit.rule == "fixed"}
    counts = {len(fit.mixing) if isinstance(fit, MixedFit) else 0 for fit in solved.values()}
    if counts <= {len(rules)} and not fixed:
        return request, fits
    mu = tuple(fixed.get(channel, rule) for channel, rule in enumerate(rules))
    return request.with_settings(replace(settings, mu=mu)), None


def colour_mixing(
    request: Request, fits: np.ndarray | None, progress: Progress
) -> np.ndarray | None:
    """Returns the matrix from channels to decorrelated colours, or None to solve them apart."""
    if fits is not None:
        return next((fit.mixing for fit in fits.flat if isinstance(fit, MixedFit)), None)
    settings = request.settings
    kinds = {blur.sees_fluorescence if isinstance(blur, PSF) else None for blur in settings.blurs}
    rules = settings.mu if isinstance(settings.mu, tuple) else (settings.mu,)
    # The channels must be known to be colours, and the model must hold for their mixtures.
    may_mix = (
        (settings.colours or kinds == {False})
        and True not in kinds
        and request.layout.solved_channels > 1
        and all(method.learns_from_bands for method in settings.methods)
        and all(isinstance(rule, str) for rule in rules)
        and settings.noise == "gaussian"
        and settings.floor is None
    )
    return _learn_mixing(request.arranged, request.layout, progress) if may_mix else None


def solve_colours(
    request: Request, mixing: np.ndarray, fits: np.ndarray | None, progress: Progress
) -> Result:
    """Mixes the channels, restores each mixture as an image of its own, and unmixes them."""
    mixer = _Mixer(request.layout.arranged_settings, mixing)
    result = mixer.solve(request.arranged, fits, progress, request.tile_size)
    fits = _marked(fits_of(result), request.layout, mixing) if fits is None else fits_of(result)
    build: Any = partial(mixer.unmixed, result, request)
    if request.is_lazy and not request.settings.joins_frames:  # a block has no neighbours in time
        build = partial(sample.lazy_blocks, mixer.solve_block, request, [], fits, 0)
    fine = build("image")
    residual = partial(build, "residual") if request.is_lazy else build("residual").view
    notes, flaws = sample.flaws_of(request, fits)
    found = (*notes, *result.notes), flaws
    return Result(fine, result.warnings, request.settings, fits, residual, *found)


@dataclass(frozen=True, eq=False)
class _Mixer:
    """Applies M and its inverse to arranged blocks, whose `settings` it holds."""

    settings: Settings
    mixing: np.ndarray

    def solve(self, block: Any, fits: Any, progress: Progress, tile: TileSize = None) -> Result:
        """Restores the mixtures. Gaps and flaws are handled before that, and the zero after."""
        if is_lazy(block):
            meta = np.empty((0,) * block.ndim, working_dtype(block.dtype))
            together = block.rechunk({self.settings.channel_axis: -1})
            mixed = together.map_blocks(self._mixed, meta=meta)
        else:
            mixed = self._mixed(block)
        plain = replace(self.settings, nodata=None, zero=None, mend_flaws=False)
        return choose_and_solve(Request.parse(mixed, plain, tile_size=tile), fits, progress)

    def solve_block(self, block: np.ndarray, fits: Any, *_: object) -> Solution:
        result = self.solve(block, fits, SILENT)
        image = self._unmix(result.image, block, False)
        return Solution(image, lambda: self._unmix(result.residual, block, True))

    def unmixed(self, result: Result, request: Request, content: str) -> Any:
        """Returns the mixtures' image or residual, in the request's channels and order of axes."""
        residual = content == "residual"
        solved, given = result.residual if residual else result.image, request.arranged
        if not request.is_lazy:
            return request.layout.restore_order(self._unmix(solved, given, residual))
        solved = solved.rechunk({self.settings.channel_axis: -1})
        zoom = zip(solved.chunks, np.floor_divide(solved.shape, given.shape).tolist(), strict=True)
        given = given.rechunk([tuple(n // f for n in sizes) for sizes, f in zoom])
        work = lambda block, bands: self._unmix(block.copy(), bands, residual)  # noqa: E731
        return request.layout.restore_order(solved.map_blocks(work, given, meta=solved._meta))

    def _mixed(self, block: np.ndarray) -> np.ndarray:
        layout = Layout(block.shape, self.settings)
        mixed = np.array(np.ma.getdata(block), working_dtype(block.dtype))
        for frame in _frames(layout):
            bands = _bands(block, layout, frame)
            anywhere = np.isfinite(bands).any(0)
            for band in bands:  # a pixel that one band lacks must not be lost to the others
                gaps = np.isnan(band)
                if (gaps & anywhere).any():
                    nearest = ndimage.distance_transform_edt(gaps, None, False, True)
                    band[anywhere] = np.nan_to_num(band[tuple(nearest)][anywhere])
            mixed[frame] = _product(self.mixing, bands)
        return mixed

    def _unmix(self, solved: np.ndarray, block: np.ndarray, residual: bool) -> np.ndarray:
        """Changes `solved` in place."""
        settings, layout = self.settings, Layout(block.shape, self.settings)
        factors = (1,) * len(settings.axes) if residual else settings.factors
        for frame in _frames(layout):
            own, bands = solved[frame], _bands(block, layout, frame)
            own[...] = _product(np.linalg.inv(self.mixing), own)
            own[enlarge_blocks(np.isnan(bands), (1, *factors))] = np.nan
            for channel, band in () if residual else enumerate(bands):
                if (zero := settings.zero_of(channel)) is not None:
                    grids = Grids(settings.imaging(channel))
                    own[channel] = above_zero(own[channel], band, zero, grids)
                sample.refill(own[channel], band, block[frame][channel], settings)
        return solved


def _frames(layout: Layout) -> list[Frame]:
    at, colours = layout.channel_position or 0, slice(layout.solved_channels)
    firsts = (index for index in np.ndindex(layout.stack_shape) if index[at] == 0)
    return [(*index[:at], colours, *index[at + 1 :]) for index in firsts]


def _bands(arranged: Any, layout: Layout, frame: Frame, window: Any = ()) -> np.ndarray:
    """Returns a frame's colours as (channel, ...), with NaN for gaps."""
    at = layout.channel_position or 0
    indices = ((*frame[:at], channel, *frame[at + 1 :]) for channel in range(frame[at].stop))
    return np.stack([sample.read(arranged, layout, index, window) for index in indices])


def _product(matrix: np.ndarray, bands: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j...->i...", matrix.astype(bands.dtype), bands)


def _learn_mixing(arranged: Any, layout: Layout, progress: Progress) -> np.ndarray | None:
    """Returns M from sampled windows, or None if no channels can be mixed."""
    settings, count = layout.settings, layout.solved_channels
    windows = sample.choose_windows(arranged, layout, [], progress)[0]
    frames = sample.frames_of(_frames(layout), windows, layout)
    stacks = [_bands(arranged, layout, frame, window) for frame in frames for window in windows]
    seen = np.concatenate([np.isfinite(bands).reshape(count, -1) for bands in stacks], 1)
    if np.mean(seen.any(0) & ~seen.all(0)) > _OWN_GAPS:
        return None
    steps = np.concatenate(
        [
            (along[:, 2:] - along[:, :-2]).reshape(count, -1)  # two apart: less of it is noise
            for bands in stacks
            for along in (np.moveaxis(bands, axis, 1) for axis in range(1, bands.ndim))
        ],
        1,
    ).astype(float)
    steps = steps[:, np.isfinite(steps).all(0)]
    if steps.shape[1] < _FEWEST_PIXELS or not steps.any():
        return None
    unit = np.abs(steps).max()
    covariance = (steps / unit) @ (steps / unit).T / steps.shape[1]
    levels = [[noise_level(band, np.isnan(band)) for band in bands] for bands in stacks]
    noise = np.median(levels, 0) / unit
    signal = np.maximum(np.diag(covariance) - 2 * noise**2, 0.1 * np.diag(covariance)) + 1e-30
    alike = np.abs(covariance) > _ALIKE * np.sqrt(np.outer(signal, signal))
    np.fill_diagonal(alike, False)
    mixing, by_model = np.eye(count), dict[tuple[object, ...], list[int]]()
    for channel in range(count):
        kernel = settings.kernel(channel)
        key = kernel.shape, kernel.tobytes(), settings.method(channel), settings.rule(channel)
        by_model.setdefault(key, []).append(channel)
    for channels in by_model.values():
        group = [channel for channel in channels if alike[channel, channels].any()]
        if group:
            block = np.ix_(group, group)
            mixing[block] = _rotation(covariance[block], noise[group], settings)
    return None if np.array_equal(mixing, np.eye(count)) else mixing


def _rotation(covariance: np.ndarray, noise: np.ndarray, settings: Settings) -> np.ndarray:
    """Returns M for one group of channels, with the strongest component in its first row."""
    scale = np.ones(len(noise))
    if settings.noise_std is None and noise.min() > 0 and noise.max() > _EQUAL_NOISE * noise.min():
        scale = noise.min() / noise
    directions = np.linalg.eigh(covariance * np.outer(scale, scale))[1].T[::-1]
    return directions * np.where(directions.sum(1, keepdims=True) < 0, -1, 1) * scale


def _marked(fits: np.ndarray, layout: Layout, mixing: np.ndarray) -> np.ndarray:
    """Returns the components' fits as MixedFits, with their noise in the channels' units."""

    @cache
    def mark(fit: Fit, channel: int) -> MixedFit:
        own = 1 / float(np.linalg.norm(mixing[:, channel]))  # back to the band's units
        curve = replace(fit.curve, residual_std=own * fit.curve.residual_std)
        method = f"{fit.method}, in decorrelated colours"
        fit = replace(fit, method=method, noise_std=own * fit.noise_std, curve=curve)
        return MixedFit(**fields_of(fit), mixing=mixing)

    marked = fits.copy()
    for index in sample.solved_images(layout):
        marked[index] = mark(fits[index], layout.channel(index))
    return marked
