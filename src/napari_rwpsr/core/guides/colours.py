"""Restores colours or spectral bands as principal components (a Karhunen-Loeve transform).

    x = M^-1 restore(M b)        M = V' diag(s)

b holds the channels, s makes their noise equal so that it stays white, and V holds the eigenvectors
of the covariance of their scaled differences between pixels. Most of a scene's detail is common to
its bands, so the first component has a better SNR, and the others can be smoothed more. Each gets
its own mu. Only channels with the same PSF, prior and rule, and with correlated detail, are mixed.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_rwpsr.core.guides import sample
from napari_rwpsr.core.guides.fits import MixedFit, fields_of
from napari_rwpsr.core.guides.gains import noise_level
from napari_rwpsr.core.guides.sample import lazy_blocks
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.run.channels import choose_and_solve
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.lower_bound import above_zero
from napari_rwpsr.core.run.request import Request, TileSize
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support.pixels import enlarge_blocks, working_dtype
from napari_rwpsr.core.support.progress import SILENT, Progress

_ALIKE = 0.6  # the correlation of detail that a band needs with another; stains seldom reach it
_FEWEST_PIXELS = 256  # differences, from which the covariance is estimated
_OWN_GAPS = 0.02  # the share of pixels that may be missing in some bands only
_EQUAL_NOISE = 1.5  # noise levels within this ratio differ by texture or chance


def _may_mix(settings: Settings) -> bool:
    """Returns whether the channels are known to be colours, and the model holds for mixtures."""
    kinds = {blur.sees_fluorescence if isinstance(blur, PSF) else None for blur in settings.blurs}
    spectral = settings.colours or kinds == {False}
    rules = settings.mu if isinstance(settings.mu, tuple) else (settings.mu,)
    return (
        spectral
        and True not in kinds
        and all(method.learns_from_bands for method in settings.methods)
        and all(isinstance(rule, str) for rule in rules)
        and settings.noise == "gaussian"
        and settings.floor is None
    )


def colour_mixing(
    request: Request, fits: np.ndarray | None, progress: Progress
) -> np.ndarray | None:
    """Returns the matrix from channels to decorrelated colours, or None to solve them apart."""
    if fits is not None:
        return next((fit.mixing for fit in fits.flat if isinstance(fit, MixedFit)), None)
    if not _may_mix(request.settings):
        return None
    return _learn_mixing(request.arranged, request.layout, progress)


def usable_fits(request: Request, fits: np.ndarray | None) -> tuple[Request, np.ndarray | None]:
    """Drops the fits of decorrelated colours once a channel was left out or given its own mu."""
    if fits is None or not any(isinstance(fit, MixedFit) for fit in fits.flat):
        return request, fits
    if _belong_together(request.layout, fits):
        return request, fits
    return request.with_settings(_with_fixed(request.layout, fits)), None


def solve_colours(
    request: Request, mixing: np.ndarray, fits: np.ndarray | None, progress: Progress
) -> Result:
    """Mixes the channels, restores each mixture as an image of its own, and unmixes them."""
    layout, arranged, settings = request.layout, request.arranged, request.settings
    inner = sample.as_arranged(layout)
    mix = partial(_mixed, settings=inner, mixing=mixing)
    if request.is_lazy:
        together = arranged.rechunk({layout.channel_position: -1})
        meta = np.empty((0,) * arranged.ndim, working_dtype(arranged.dtype))
        mixed = together.map_blocks(mix, meta=meta)
    else:
        mixed = mix(arranged)
    result = choose_and_solve(_of_mixtures(mixed, inner, request.tile_size), fits, progress)
    fits = _marked(fits_of(result), layout, mixing) if fits is None else fits_of(result)
    notes, flaws = sample.flaws_of(request, fits)
    found = (*notes, *result.notes), flaws
    if request.is_lazy:
        solve = partial(_solve_block, inner, mixing)
        build: Any = partial(lazy_blocks, solve, arranged, [], layout, fits, request.tile, 0)
        if settings.joins_frames:  # a block by itself would lack its neighbours in time
            build = partial(_unmixed_lazily, result, arranged, layout, mixing)
        return Result(
            build(), result.warnings, settings, fits, partial(build, residual=True), *found
        )
    fine, residual = (
        layout.restore_order(_unmixed(solved, arranged, inner, mixing, solved is result.image))
        for solved in (result.image, result.residual)
    )
    return Result(fine, result.warnings, settings, fits, residual.view, *found)


def _unmixed_lazily(
    mixed: Result, arranged: Any, layout: Layout, mixing: np.ndarray, residual: bool = False
) -> Any:
    solved = (mixed.residual if residual else mixed.image).rechunk({layout.channel_position: -1})
    zoom = zip(solved.chunks, np.floor_divide(solved.shape, arranged.shape).tolist(), strict=True)
    data = arranged.rechunk([tuple(n // f for n in sizes) for sizes, f in zoom])
    given = sample.as_arranged(layout), mixing, not residual
    work = lambda block, bands: _unmixed(block.copy(), bands, *given)  # noqa: E731
    return layout.restore_order(solved.map_blocks(work, data, meta=solved._meta))


def _of_mixtures(mixed: Any, settings: Settings, tile_size: TileSize = None) -> Request:
    """Returns the mixtures' request. Gaps and flaws are handled before it, and the zero after."""
    plain = replace(settings, nodata=None, zero=None, mend_flaws=False)
    return Request.parse(mixed, plain, tile_size=tile_size)


def _belong_together(layout: Layout, fits: np.ndarray) -> bool:
    """Returns whether `fits` are those of all the components, with no mu fixed by the user."""
    count = layout.channel_count - layout.settings.alpha
    return all(
        isinstance(fit, MixedFit) and fit.rule != "fixed" and len(fit.mixing) == count
        for fit in fits.flat
        if not math.isnan(fit.mu)
    )


def _with_fixed(layout: Layout, fits: np.ndarray) -> Settings:
    """Returns settings that keep each mu the user fixed, for solving the channels apart."""
    settings = layout.settings
    rules = [settings.rule(channel) for channel in range(layout.channel_count - settings.alpha)]
    for index, fit in np.ndenumerate(fits):
        if fit.rule == "fixed" and not math.isnan(fit.mu):
            rules[layout.channel(index)] = fit.mu
    return replace(settings, mu=tuple(rules))


def _solve_block(
    settings: Settings,
    mixing: np.ndarray,
    block: np.ndarray,
    fits: np.ndarray,
    guides: Any,
    residual: bool,
) -> np.ndarray:
    result = choose_and_solve(_of_mixtures(_mixed(block, settings, mixing), settings), fits, SILENT)
    return _unmixed(
        result.residual if residual else result.image, block, settings, mixing, not residual
    )


def _bands(arranged: Any, layout: Layout, frame: tuple[int, ...], window: Any = ()) -> np.ndarray:
    """Returns the channels at `frame` without the alpha, as (channel, ...) with NaN for gaps."""
    at, count = layout.channel_position or 0, layout.channel_count - layout.settings.alpha
    indices = ((*frame[:at], channel, *frame[at + 1 :]) for channel in range(count))
    return np.stack([sample.read(arranged, layout, index, window) for index in indices])


def _frames(layout: Layout) -> list[tuple[int, ...]]:
    return [index for index in np.ndindex(layout.stack_shape) if layout.channel(index) == 0]


def _channels_at(layout: Layout, frame: tuple[int, ...], count: int) -> tuple[int | slice, ...]:
    at = layout.channel_position or 0
    return (*frame[:at], slice(count), *frame[at + 1 :])


def _mixed(block: np.ndarray, settings: Settings, mixing: np.ndarray) -> np.ndarray:
    layout = Layout(block.shape, settings)
    mixed = np.array(np.ma.getdata(block), working_dtype(block.dtype))
    for frame in _frames(layout):
        bands = _bands(block, layout, frame)
        anywhere = np.isfinite(bands).any(0)
        for band in bands:  # a pixel that one band lacks must not be lost to the others
            gaps = np.isnan(band)
            if (gaps & anywhere).any():
                nearest = ndimage.distance_transform_edt(gaps, None, False, True)
                band[anywhere] = np.nan_to_num(band[tuple(nearest)][anywhere])
        mixed[_channels_at(layout, frame, len(bands))] = _product(mixing, bands)
    return mixed


def _unmixed(
    solved: np.ndarray, block: np.ndarray, settings: Settings, mixing: np.ndarray, is_image: bool
) -> np.ndarray:
    """Turns a result or a residual back into the channels of the input `block`, in place."""
    layout = Layout(block.shape, settings)
    factors = settings.factors if is_image else (1,) * len(settings.axes)
    for frame in _frames(layout):
        own = solved[_channels_at(layout, frame, len(mixing))]
        own[...] = _product(np.linalg.inv(mixing), own)
        bands, raw = _bands(block, layout, frame), block[_channels_at(layout, frame, len(mixing))]
        own[enlarge_blocks(np.isnan(bands), (1, *factors))] = np.nan
        for channel in range(len(bands)) if is_image else ():
            if (zero := settings.zero_of(channel)) is not None:
                grids = Grids(settings.imaging(channel))
                own[channel] = above_zero(own[channel], bands[channel], zero, grids)
            sample.refill(own[channel], bands[channel], raw[channel], settings)
    return solved


def _product(matrix: np.ndarray, bands: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j...->i...", matrix.astype(bands.dtype), bands)


def _learn_mixing(arranged: Any, layout: Layout, progress: Progress) -> np.ndarray | None:
    """Returns M from sampled windows, or None if no channels can be mixed."""
    settings, count = layout.settings, layout.channel_count - layout.settings.alpha
    if count < 2:
        return None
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
    noise = np.array([_noise([bands[k] for bands in stacks]) for k in range(count)]) / unit
    signal = np.maximum(np.diag(covariance) - 2 * noise**2, 0.1 * np.diag(covariance)) + 1e-30
    alike = np.abs(covariance) > _ALIKE * np.sqrt(np.outer(signal, signal))
    np.fill_diagonal(alike, False)
    mixing = np.eye(count)
    for channels in _sharing_a_model(settings, count):
        group = [channel for channel in channels if alike[channel, channels].any()]
        if group:
            block = np.ix_(group, group)
            mixing[block] = _rotation(covariance[block], noise[group], settings)
    return None if np.array_equal(mixing, np.eye(count)) else mixing


def _noise(images: list[np.ndarray]) -> float:
    return float(np.median([noise_level(image, np.isnan(image)) for image in images]))


def _sharing_a_model(settings: Settings, count: int) -> list[list[int]]:
    groups: dict[tuple[object, ...], list[int]] = {}
    for channel in range(count):
        kernel = settings.kernel(channel)
        key = kernel.shape, kernel.tobytes(), settings.method(channel), settings.rule(channel)
        groups.setdefault(key, []).append(channel)
    return list(groups.values())


def _rotation(covariance: np.ndarray, noise: np.ndarray, settings: Settings) -> np.ndarray:
    """Returns M for one group of channels, with the strongest component in its first row."""
    scale = np.ones(len(noise))
    if settings.noise_std is None and noise.min() > 0 and noise.max() > _EQUAL_NOISE * noise.min():
        scale = noise.min() / noise
    directions = np.linalg.eigh(covariance * np.outer(scale, scale))[1].T[::-1]
    return directions * np.where(directions.sum(1, keepdims=True) < 0, -1, 1) * scale


def _marked(fits: np.ndarray, layout: Layout, mixing: np.ndarray) -> np.ndarray:
    """Returns the components' fits as MixedFits, with their noise in the channels' units."""
    marked, made = fits.copy(), dict[int, Fit]()
    for index, fit in np.ndenumerate(fits):
        channel = layout.channel(index)
        if channel == len(mixing):  # the alpha
            continue
        if id(fit) not in made:
            own = 1 / float(np.linalg.norm(mixing[:, channel]))  # back to the band's units
            changes = {
                "method": f"{fit.method}, in decorrelated colours",
                "noise_std": own * fit.noise_std,
                "curve": replace(fit.curve, residual_std=own * fit.curve.residual_std),
            }
            made[id(fit)] = MixedFit(**fields_of(fit) | changes, mixing=mixing)
        marked[index] = made[id(fit)]
    return marked
