"""The public function `super_resolve`, and the same run from a Settings. See `pipeline` next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr._version import __version__
from napari_rwpsr.core import pipeline
from napari_rwpsr.core.analysis.blur.auto import choose_blurs
from napari_rwpsr.core.evidence.account import accounts, as_run, methods_paragraph
from napari_rwpsr.core.evidence.rerun import Rerun, judge
from napari_rwpsr.core.evidence.resolution import Resolution, resolution
from napari_rwpsr.core.evidence.uncertainty import uncertainty
from napari_rwpsr.core.guides.resampling import placed_by_coordinates
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.quadratic import KernelPrior
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.chromatic import ChannelShift
from napari_rwpsr.core.run.alignment import aligned
from napari_rwpsr.core.run.arrays import as_lazy, as_sliceable, fits_in_memory, is_lazy
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.request import Request, as_labelled, labels_of
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import about
from napari_rwpsr.core.support.pixels import in_memory
from napari_rwpsr.core.support.progress import SILENT, Progress, ProgressCallback


def super_resolve(
    image: ArrayLike,
    factor: int | Sequence[int] = Settings.factor,
    psf: PSF | ArrayLike | str | Sequence[PSF | ArrayLike | str] = Settings.psf,
    *,
    prior: str | KernelPrior | Sequence[str] = Settings.prior,
    mu: str | float | Sequence[str | float] = Settings.mu,
    noise: str | PhotonNoise = Settings.noise,
    boundary: str = Settings.boundary,
    sampling: str = Settings.sampling,
    axes: Sequence[int] = Settings.axes,
    channel_axis: int | None = Settings.channel_axis,
    alpha: bool = Settings.alpha,
    share_mu: bool = Settings.share_mu,
    pixel_size: float | Sequence[float] | None = Settings.pixel_size,
    unit: str = Settings.unit,
    nodata: float | None = Settings.nodata,
    floor: float | None = Settings.floor,
    noise_std: float | None = Settings.noise_std,
    tau: float = Settings.tau,
    colours: bool = Settings.colours,
    guides: ArrayLike | Sequence[ArrayLike] | None = None,
    mend_flaws: bool = Settings.mend_flaws,
    refine_psf: bool = Settings.refine_psf,
    remove_haze: bool = Settings.remove_haze,
    time_axis: int | None = Settings.time_axis,
    fuse_axis: int | None = None,
    fuse: bool = Settings.fuse,
    alignment: ChannelShift | Sequence[ChannelShift] | None = Settings.alignment,
    zero: float | Sequence[float | None] | None = Settings.zero,
    tile_size: int | tuple[int, ...] | None = None,
    progress: ProgressCallback | None = None,
) -> Result:
    """Sharpen an image onto a finer grid, with the regularisation chosen from the data.

    Parameters
    ----------
    image : array-like
        Real numbers. NaN, infinite and masked values are missing data. A dask array gives a
        lazy result, after one pass over it to choose mu.
    factor : int or tuple of int
        How much finer the result is, or one value per spatial axis. 1 deconvolves only.
    psf : PSF, array, "auto", or a list with one per channel
        The blur. An array lies on the output grid with its origin at size // 2, and is
        scaled to sum 1. Too narrow is much safer than too wide. "auto" estimates each
        channel's from the image, and the result's `settings` hold the estimates.
    prior : str, KernelPrior, or a list with one name per channel
        "gradient", "laplacian", "identity" and "adaptive" are instant. "tv", "patch" and
        "fluorescence" iterate, and so does "richardson-lucy", whose mu is its number of
        iterations. "auto" gives the best result.
    mu : {"whiteness", "discrepancy", "gcv"}, float, or a list with one per channel
        The rule that chooses the weight of the data, or the weight itself.
    noise : {"gaussian", "poisson", "measured"} or PhotonNoise
        "poisson" estimates from the image how the variance grows with brightness. "measured"
        allows for noise that is correlated or clipped, as "auto" and "fluorescence" always do.
    boundary : {"reflect", "periodic"}
        Use "periodic" only for images that truly wrap around.
    sampling : {"area", "point"}
        Whether an input pixel averages its block of output pixels or keeps the first.
    axes : tuple of int
        The spatial axes, by default the last two or a DataArray's y and x. Every other axis
        indexes separate images.
    channel_axis : int, optional
        Each channel gets its own mu. A last axis that is not spatial is taken as this one.
    alpha : bool
        The last channel is opacity: it is enlarged, not sharpened, and its zeros are missing.
    share_mu : bool
        One mu for all the images of a channel, so that a series does not flicker.
    pixel_size : float or tuple of float, optional
        Of an input pixel, in `unit`. PSFs given in physical terms need it.
    unit : str
        A length such as "nm", "um" or "m".
    nodata : float, optional
        A value that marks missing pixels. The default for a DataArray is its fill value.
    floor : float, optional
        Constrains the result to be at least this, such as 0 or the camera's offset.
    noise_std : float, optional
        The noise level in the image's units, if known. Otherwise it is estimated.
    tau : float
        The discrepancy rule leaves a residual of `tau * noise_std`.
    colours : bool
        The channels are colours or spectral bands, which the better priors then solve together.
        A `SatellitePSF` implies it. Never set it for fluorescence channels.
    guides : array-like, optional
        Finer images of the same scene on the result's grid, in any units: one, or several along
        the first axis. Their detail is injected into each band as far as its own data support.
        DataArrays are placed by their coordinates. The result gains `explained` and `guide_shift`.
    mend_flaws : bool
        Finds hot, dead and saturated pixels, cosmic rays, stuck lines and filled-in zeros, and
        keeps them from harming the rest. The result's `notes` and `flaws` tell what was found.
    refine_psf : bool
        Fits the aberrations of a `MicroscopePSF` to a stack, and keeps those that are set in it.
        With `guides`, it measures a `SatellitePSF` against them. The result's `psf` holds the fit,
        and its `notes` describe it.
    remove_haze : bool
        Leaves the out-of-focus light of widefield planes out of the result. It needs the prior
        "fluorescence" or "auto", and dims any object that is as wide as the haze.
    time_axis : int, optional
        Fits each frame along this axis together with its neighbours, where they agree after
        alignment. Their noise is then no longer independent. It needs "fluorescence" or "auto".
    fuse_axis : int, optional
        Makes one image from all the frames along this axis, on the grid of the first that counts.
        The result lacks that axis.
    fuse : bool
        The same as a result's `settings` have it: the frames come first, and `axes` and
        `channel_axis` count the axes of one frame.
    alignment : from `measure_alignment`, optional
        Moves each channel's result onto the first bead channel's. What it did not see is missing.
    zero : float, or a list with one per channel, optional
        The stored value of no light. The result stays above it, without clipping or a loss of
        light. Under `guides` it is 0 by default, for a band that has no negative value.
    tile_size : int or tuple of int, optional
        Makes the result lazy, in tiles of this many input pixels a side.
    progress : callable, optional
        Called with the fraction done and the current step. Raise `Cancelled` in it to stop.

    Returns
    -------
    Result
        Its `image` is float64 for float64 input and float32 otherwise, never clipped or rescaled.

    Notes
    -----
    With S the sampling and K the blur, the quadratic priors minimise
    ``mu / 2 ||S K x - b||^2 + 1 / 2 ||L x - v||^2``. The whiteness rule takes the mu whose
    residual ``S K x - b`` is least autocorrelated. This recovers detail lost to blur and
    sampling; it does not beat the diffraction limit.

    Examples
    --------
    >>> from skimage import data
    >>> result = super_resolve(data.camera(), factor=2)
    >>> result.image.shape
    (1024, 1024)
    """
    arguments = locals()
    settings = Settings(**{name: arguments[name] for name in Settings.__dataclass_fields__})
    settings = as_labelled(image, settings)
    guides = placed_by_coordinates(guides, image, settings)
    labels, frames = labels_of(image), None
    if fuse_axis is not None or fuse:
        array = as_sliceable(image)
        if fuse_axis is not None:
            settings = _for_one_frame(settings, tuple(array.shape), fuse_axis)
        image, frames = _frames_along(array, fuse_axis or 0, settings)
        if labels is not None:
            labels = labels.isel({labels.dims[fuse_axis or 0]: 0}, drop=True)
    result = restore(image, settings, progress, guides=guides, tile_size=tile_size, frames=frames)
    if settings.alignment is not None:
        evidence = replace(result._evidence, unaligned=result.image)
        result = replace(result, image=aligned(result.image, result.settings), _evidence=evidence)
    return replace(result, _labels=labels)


def _for_one_frame(settings: Settings, shape: tuple[int, ...], axis: int) -> Settings:
    """Returns the settings that fuse, with their axes counted without that of the frames."""
    ndim, axis = len(shape), checks.integer("fuse_axis", axis)
    given = [at for at in (axis, settings.channel_axis, *settings.axes) if at is not None]
    if not all(-ndim <= at < ndim for at in given) or axis % ndim in np.mod(given[1:], ndim):
        problem = (
            f"fuse_axis={axis} must be an axis of the shape {shape} that is neither spatial nor "
            "the channel_axis. For frames stored last, pass axes=(-3, -2)."
        )
        raise about("fuse_axis", ValueError(problem))

    def without(at: Any) -> Any:
        return at if at is None else at - (at % ndim > axis % ndim) + (at < 0)

    axes, channels = tuple(map(without, settings.axes)), without(settings.channel_axis)
    return replace(settings, fuse=True, axes=axes, channel_axis=channels)


def _frames_along(array: Any, axis: int, settings: Settings) -> tuple[Any, Any]:
    """Returns the first frame, and all of them with their axis first. A file stays unread."""
    one = np.delete(np.arange(len(array.shape)), axis)
    layout = Layout(tuple(array.shape[at] for at in one), settings)
    if not array.shape[axis]:
        raise ValueError(f"image has shape {array.shape}, so it has no frames to fuse.")
    is_file = not (isinstance(array, np.ndarray) or is_lazy(array))
    if is_file:
        array = as_lazy(array, Settings(1, axes=tuple(one[list(layout.axes)].tolist())))
    frames = np.moveaxis(array, axis, 0)
    is_held = is_file and fits_in_memory(layout, array.dtype)
    return in_memory(frames[0]) if is_held else frames[0], frames


def restore(
    image: ArrayLike,
    settings: Settings,
    progress: ProgressCallback | None = None,
    *,
    guides: ArrayLike | Sequence[ArrayLike] | None = None,
    fits: np.ndarray | None = None,
    tile_size: int | tuple[int, ...] | None = None,
    open_factor: bool = False,
    frames: Any = None,
) -> Result:
    """Runs `super_resolve` from a Settings. Given `fits`, as from `fits_of`, it chooses no mu.

    To fuse `frames`, give them along a first axis, and one of them as the `image`.
    With `open_factor`, the factor becomes 1 if the estimated PSF is sampled finely enough.
    """
    request = Request.parse(image, settings, guides, tile_size, frames)
    result = pipeline.run(request, progress, fits, open_factor)
    # Not the request itself, which may hold all the pixels of an image that lies in a file.
    rerun_with = partial(Rerun.of, request.image, guides=guides, tile_size=tile_size, frames=frames)
    return replace(result, _evidence=Evidence(rerun_with))


def restore_frames(
    image: ArrayLike,
    frames: slice,
    settings: Settings,
    progress: ProgressCallback | None = None,
    fits: np.ndarray | None = None,
) -> Result:
    """Returns a result in memory for `frames` of the time axis, joined with their neighbours.

    `fits`, if given, covers only those frames.
    """
    array = as_lazy(image, settings)
    layout = Layout(array.shape, settings)
    at = layout.time_position or 0
    if fits is not None:
        fits = fits.take(np.arange(layout.stack_shape[at]) - frames.start, at, mode="clip")
    result = restore(array, settings, progress, fits=fits)
    part = (slice(None),) * layout.stack_axes[at] + (frames,)
    solved, residual, flaws = (
        in_memory(item[part]) for item in (result.image, result.residual, result.flaws)
    )
    fits = fits_of(result)[(slice(None),) * at + (frames,)]
    return replace(result, image=solved, _residual=residual.view, _flaws=flaws.view, _fits=fits)


def resolve_blur(
    image: ArrayLike, settings: Settings, progress: ProgressCallback | None = None
) -> Settings:
    """Returns the settings with each psf of "auto" estimated, and any refinement done."""
    if not settings.estimates_blur:
        return settings
    return choose_blurs(Request.parse(image, settings), Progress(progress)).settings


@dataclass(frozen=True, eq=False)
class Evidence:
    """Computes those attributes of a Result that need the run's input, which it holds uncopied."""

    rerun_with: Callable[..., Rerun]  # the settings and the fits
    unaligned: Any = None  # the result's image before its channels were moved, if they were

    def rerun(self, result: Result) -> Rerun:
        return self.rerun_with(result.settings, fits_of(result), lazy=is_lazy(result.image))

    def verdict(self, result: Result) -> str:
        return " ".join(result.warnings) or judge(self.rerun(result), result)

    def uncertainty(self, result: Result) -> Any:
        image = result.image if self.unaligned is None else self.unaligned
        return aligned(uncertainty(self.rerun(result), image, SILENT), result.settings)

    def resolution(self, result: Result) -> Resolution:
        return resolution(self.rerun(result), SILENT).in_units_of(result.settings)

    def psf(self, result: Result) -> Any:
        return as_run(result.settings, fits_of(result)).psf

    def methods(self, result: Result) -> str:
        return methods_paragraph(accounts(result.settings, fits_of(result)), __version__)
