"""A run that fuses frames: it learns from a few windows of them, and then solves tile by tile.

The request's image stands for the result's grid, and its `frames` are read one at a time. Least
squares (`time/scene`) places and weighs them. For fluorescence, that method then takes them over.
"""

import itertools
import math
import operator
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from napari_rwpsr.core.flaws import describe_flaws
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import ForwardModel, residual_gain
from napari_rwpsr.core.model.problem import Placed, Problem
from napari_rwpsr.core.model.regularisers import Smoothness
from napari_rwpsr.core.priors.adaptive import (
    ADAPTIVE,
    IterativeParameters,
    LinearEstimate,
    cutoff_of,
)
from napari_rwpsr.core.priors.base import REFERENCE, Fit, Solution
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE
from napari_rwpsr.core.priors.patch import solve_fused
from napari_rwpsr.core.priors.quadratic import QuadraticParameters, QuadraticPrior
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.run.channels import Collector, checked_on
from napari_rwpsr.core.run.image import (
    blank_fit,
    choose,
    make_problem_with,
    model_for,
    solve,
    unsharpened,
)
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.lower_bound import above_zero
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.run.tiles import Content, Tile, Tiling
from napari_rwpsr.core.support.limits import describe_shape
from napari_rwpsr.core.support.pixels import enlarge_blocks, in_memory, with_nan, working_dtype
from napari_rwpsr.core.support.progress import Progress, of_this_thread
from napari_rwpsr.core.support.threads import map_threaded
from napari_rwpsr.core.support.windows import (
    Window,
    busiest,
    clipped,
    finer,
    sampled,
    shape_of,
    whole,
    widened,
    window_shape,
    within,
)
from napari_rwpsr.core.time.fusion import ORDER, Correlator, Fusion, Learnt, learn
from napari_rwpsr.core.time.scene import Scene, moved, padded
from napari_rwpsr.core.time.shifted import Law, aliases_of, likeliest, pooled, select

# Input pixels, in which the shifts are sought, and in which they are refined and mu is chosen. More
# would follow a larger jump, and lose fewer frames to clouds, but are read many times.
_SOUGHT, _LEARNT = 2**19, 2**16
_HELD_BYTES = 2**25  # of frames, that are read once and for all instead of window by window
_TILE = 2**20  # frequencies that least squares solves for at once: about 200 MB
# The multiples of the blur's variance that are tried, and the orders of the scene's law that decide
# whether to change it, and how far. A higher order asks for a narrower blur, which is safer. Last
# is the least gain in deviance per frequency: a smaller one would let chance change the blur.
_SEARCHES = (
    ((0.85, 0.7, 0.55, 0.4), ORDER, 1.75, 0.003),
    ((1.4, 2, 2.8, 4, 5.6, 8), 2.0, 2.0, 0.008),
)
_ALIASED = 2.2  # pixels in the FWHM, above which a frame aliases nothing that shifts could undo
_MOST_WARP = 0.25  # pixels: a turn or zoom that moves the corners further blurs them visibly
_STILL = 1.25  # places along an axis, below which the shifts add none
_MOST_PLACES = 8  # along an axis, that are told apart
_NO_SHIFT = (
    "The frames hardly shift along {}, so there fusing only lowers the noise: it samples no finer "
    "than one frame."
)
_WARPED = (
    "The frames also turn or zoom, by {:.1f} pixels or more at the corners. Only shifts are "
    "followed, so the outer parts are blurred: fuse a smaller region."
)
_ALONE = "No other frame agrees with frame {}. Check that they all show one still scene."


@dataclass(frozen=True, eq=False, kw_only=True)
class FusedFit(Fit):
    fusion: Fusion | None  # None for an image with no data


def with_fusion(fit: Fit, fusion: Fusion | None) -> FusedFit:
    return FusedFit(**{one.name: getattr(fit, one.name) for one in fields(Fit)}, fusion=fusion)


def fusions_of(fits: np.ndarray) -> list[Fusion]:
    return [fit.fusion for fit in fits.flat if isinstance(fit, FusedFit) and fit.fusion]


class _Image:
    """The frames of one separate image. It can be sent to a worker."""

    def __init__(self, frames: Any, layout: Layout, index: Index) -> None:
        self.frames, self.layout, self.index = frames, layout, index
        self.settings, self.channel = layout.settings, layout.channel(index)
        self.dtype = working_dtype(frames.dtype)
        self.alpha_frame = 0  # the one that an alpha channel is copied from
        imaging = self.settings.imaging(self.channel, layout.image_shape)
        self.imaging = replace(imaging, periodic=False)
        # Least squares cannot follow the haze across the borders, and only needs the focus.
        hazy = self.imaging.is_widefield_volume
        self.core = self.imaging.sectioned() if hazy else self.imaging

    def problem(self, at: int, window: Window) -> Problem:
        """Returns a window of one frame, with its flaws mended if the settings ask."""
        image = self.layout.read(self.frames[at], self.index, window)
        return make_problem_with(image, self._model(image), self.settings)

    def _model(self, image: np.ndarray) -> ForwardModel:
        return model_for(image.shape, image.dtype, self.imaging, FLUORESCENCE)

    def read(self, at: int, window: Window) -> np.ndarray:
        given = window, self.layout.image_shape, self.dtype
        return padded(lambda inside: self.problem(at, inside).with_nan(), *given)

    def with_frames(self, own: Problem, scene: Scene, fusion: Fusion) -> Problem:
        """Returns the problem with every frame as a neighbour, less what disagrees."""
        frames, factors = fusion.frames, self.imaging.factors
        gain, offset = frames.brightness

        def placed() -> Iterator[Problem]:
            for one in scene.compared(frames, fusion.usual[1]):
                # It goes to the nearest output pixel, and the scene makes up for the way there.
                nearest = np.round(one.shift * factors) / factors
                values = (scene.predicted(nearest) + one.difference).astype(own.dtype)
                values = np.where(one.weights > 0.5, offset + gain * values, np.nan)
                place = Placed(tuple(nearest), float(frames.gains[one.frame]) / gain)
                if np.isfinite(values).any():
                    yield replace(Problem.of(values, self._model(values)), placed=place)

        still = Placed((0.0,) * len(factors), 0.0)
        return replace(own, neighbours=lambda: [placed()], placed=still)

    def solve(self, fit: FusedFit, tile: Window, progress: Progress) -> Solution:
        """Returns a tile's result, with the residual and the flaws of the reference frame."""
        factors, fusion, dtype = self.imaging.factors, fit.fusion, self.dtype
        if self.layout.is_alpha(self.index):
            frame = self.frames[self.alpha_frame]
            return unsharpened(self.layout.read(frame, self.index, tile), factors)
        if fusion is None:
            nothing = np.full(shape_of(tile), np.nan, dtype)
            return Solution(enlarge_blocks(nothing, factors), nothing.view)
        counts, options = fit.prior.runs_fluorescence, self.settings.options(self.channel)
        halo: Any = [16 + math.ceil(4 * width) for width in self.imaging.blur_width]
        if counts:
            halo = np.maximum(halo, fit.prior.reach(self.imaging, fit, options, shape_of(tile)))
        window = clipped(widened(tile, halo), self.layout.image_shape, 0 if counts else 2)
        frames, (gain, offset) = fusion.frames, fusion.frames.brightness
        penalty, mu = fit.prior.linear_filter(fit)
        law = fusion.law if counts else Law(cast(Smoothness, penalty).order, mu)
        scene = fusion.scene(self.read, window, self.core, law, progress.part(0, 0.4))
        image, rest = np.empty(0) if counts else scene.image(), progress.part(0.4, 1)
        if isinstance(fit.parameters, IterativeParameters):
            image = solve_fused(scene, image, gain, fit.parameters.start, fit.mu, rest)
        fitted = offset + gain * scene.predicted(0 * frames.shifts[0]).astype(dtype)
        if counts:
            seen = np.where(scene.seen, fitted, np.nan)
            own = self.with_frames(Problem.of(seen, self._model(seen)), scene, fusion)
            solution = solve(own, fit, self.settings, rest)
            image, fitted = solution.image, seen + solution.residual()
        else:
            image = offset + gain * scene.cropped(image).astype(dtype)
            for least in {fit.zero, self.settings.floor} - {None}:
                image = np.maximum(above_zero(image, fitted, least, Grids(self.imaging)), least)  # type: ignore
            image[enlarge_blocks(~scene.seen, factors)] = np.nan
        inside, at = within(tile, window), fusion.reference
        first = self.problem(at, tile)
        predicted = frames.offsets[at] + frames.gains[at] / gain * (fitted[inside] - offset)
        residual = (predicted - first.with_nan()).astype(dtype)
        return Solution(image[finer(inside, factors)], residual.view, flaws=first.flaws)

    def assembled(self, fit: FusedFit, tiles: list[Window], progress: Progress) -> Solution:
        """Returns the whole image's Solution, from those of its `tiles`."""
        shape, factors = self.layout.image_shape, self.imaging.factors
        image = np.empty(np.multiply(shape, factors), self.dtype)
        residual, flaws = np.empty(shape, self.dtype), np.zeros(shape, np.uint8)

        def add(number: int) -> None:
            tile = tiles[number]
            part = self.solve(fit, tile, progress.item(number, len(tiles)))
            image[finer(tile, factors)], residual[tile] = part.image, part.residual()
            flaws[tile] = 0 if part.flaws is None else part.flaws

        add(0)  # by itself, so that an image of one tile has all the threads
        map_threaded(add, range(1, len(tiles)))
        return Solution(image, residual.view, flaws=flaws)


def _images_of(request: Request) -> dict[Index, _Image]:
    frames, layout = request.arranged_frames, request.layout
    return {index: _Image(frames, layout, index) for index in np.ndindex(layout.stack_shape)}


def _scenes_of(request: Request) -> list[list[_Image]]:
    """Returns the images to be sharpened, with those together that are channels of one scene."""
    layout, found = request.layout, dict[Index, list[_Image]]()
    for index, image in _images_of(request).items():
        if not layout.is_alpha(index):
            others = (at for axis, at in enumerate(index) if axis != layout.channel_position)
            found.setdefault(tuple(others), []).append(image)
    return list(found.values())


class _Survey:
    """Finds the shifts of some channels' frames, in a part of the image that has data."""

    def __init__(self, images: Sequence[_Image]) -> None:
        self._images, first, count = images, images[0], len(images[0].frames)
        shape = first.layout.image_shape
        sides = window_shape(shape, _SOUGHT)
        middle = tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, sides, strict=True))
        reads = [image.read for image in images]
        for self.window in (middle, *sampled(shape, sides, 8 * (sides != shape))):
            self._correlator = Correlator(reads, self.window, first.core.blur_width)
            self.typical = self._correlator.typical(count)
            self._values = first.read(self.typical, self.window)
            if np.isfinite(self._values).mean() > 0.25:
                break

    def busiest(self, pixels: int, part: Window | None = None) -> Window:
        """Returns the window of this size with the most structure, within `part` of the survey."""
        part = part or self.window
        values = self._values[within(part, self.window)]
        found = busiest(values, np.isnan(values), window_shape(values.shape, pixels))
        return moved(found, -np.array([side.start for side in part]))

    def learnt(self, progress: Progress) -> list[Learnt | None]:
        first, windows = self._images[0], [self.window]
        guesses = self._correlator.frames(len(first.frames), self.typical, progress.part(0, 0.15))
        if math.prod(shape_of(self.window)) > _LEARNT:
            *depth, rows, columns = self.window
            halves = [
                (slice(w.start, (w.start + w.stop) // 2), slice((w.start + w.stop) // 2, w.stop))
                for w in (rows, columns)
            ]
            quarters = itertools.product(*halves)
            windows = [self.busiest(_LEARNT // 4, (*depth, *part)) for part in quarters]
        scenes = [[Scene(one.read, part, one.core) for part in windows] for one in self._images]
        return learn(scenes, guesses, first.layout.image_shape, progress.part(0.15, 1))


def typical_frame(request: Request) -> Request:
    """Returns the request for a frame that shows the scene well, from which to estimate a blur."""
    plain = request.with_settings(replace(request.settings, mend_flaws=False))
    return replace(request, image=request.frames[_Survey(_scenes_of(plain)[0]).typical])


def on_reference(request: Request, fits: np.ndarray) -> Request:
    """Returns the request with that frame as its image, on whose grid the result lies."""
    if not (at := next((one.reference for one in fusions_of(fits)), 0)):
        return request
    is_held = isinstance(request.image, np.ndarray)
    return replace(request, image=in_memory(request.frames[at]) if is_held else request.frames[at])


def followed(frames: Any, fits: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Returns each frame's view of one window of a scene, and the fits of those parts.

    The spatial axes come last, and the others are those of `fits`.
    """
    steps = np.round(fusions_of(fits)[0].frames.shifts).astype(int)
    window = (*whole(fits.shape), *window)
    parts, dtype = [], working_dtype(frames.dtype)
    for frame, by in zip(frames, np.pad(steps, [(0, 0), (fits.ndim, 0)]), strict=True):
        read = lambda inside, frame=frame: with_nan(frame[inside])  # noqa: E731
        parts.append(padded(read, moved(window, by), frame.shape, dtype))
    fits = fits.copy()
    for index, fit in np.ndenumerate(fits):
        if (old := fit.fusion) is not None:
            left = replace(old.frames, shifts=old.frames.shifts - steps)
            fits[index] = replace(fit, fusion=replace(old, frames=left))
    return np.stack(parts), fits


class _Channel:
    """Chooses for one image, whose frames are `learnt`. A reference's Fit is `like`."""

    def __init__(self, image: _Image, survey: _Survey, learnt: Learnt, like: Fit | None) -> None:
        self._image, (self.fusion, self._misfits), self._like = image, learnt, like
        self._settings, self._window = image.settings, survey.busiest(_SOUGHT // 2)
        own = image.problem(self.fusion.reference, self._window)
        is_poor = own.scaling.constant or own.pixel_count < own.values.size / 2
        self._own = own = image.problem(survey.typical, self._window) if is_poor else own
        self._options = options = self._settings.options(image.channel)
        self._prior = prior = like.prior if like else self._settings.method(image.channel)
        self._counts_photons = (
            prior.runs_fluorescence
            and not own.scaling.constant
            and (self._settings.counts_photons or prior.sees_fluorescence([own], options))
        )

    def blur(self, is_estimate: bool) -> Any:
        """Returns a narrower PSF if that explains the frames clearly better, or else their own.

        Only an estimate may be widened, and warily: a soft scene would pass for a wide blur.
        """
        given, core = self._settings.blur(self._image.channel), self._image.core
        if self._counts_photons or self._options.keeps_blur or not isinstance(given, PSF):
            return given

        def deviance(psf: PSF, order: float) -> float:
            imaging = replace(core, kernel=psf.kernel(core.grid))
            return likeliest(pooled(self._misfits, imaging, order))[1]

        for shares, whether, how_far, least in _SEARCHES[: 1 + is_estimate]:
            tried = [given.scaled(share) for share in shares]
            if tried[0] != given and deviance(tried[0], whether) < deviance(given, whether) - least:
                return min(tried, key=partial(deviance, order=how_far))
        return given

    def fit(self, progress: Progress) -> Fit:
        own = self._by_photons(progress) if self._counts_photons else self._by_least_squares()
        return own if self._like is None else checked_on(self._like, own)

    def _by_photons(self, progress: Progress) -> Fit:
        image, fusion = self._image, self.fusion
        scene = fusion.scene(
            image.read, self._window, image.core, fusion.law, progress.part(0, 0.2)
        )
        settings = self._settings.of_channel(image.channel)
        settings = replace(settings, prior="fluorescence") if settings.prior == "auto" else settings
        problems = [image.with_frames(self._own, scene, fusion)]
        return choose(problems, settings, 0, 1, progress.part(0.2, 1), reference=self._like)

    def _by_least_squares(self) -> Fit:
        """Returns the Fit of a quadratic prior, or for any other that of the patches."""
        settings, prior, misfits = self._settings, self._prior, self._misfits
        linear = prior if isinstance(prior, QuadraticPrior) else ADAPTIVE
        penalty: Any = Smoothness(ORDER) if linear is ADAPTIVE else linear.penalty
        bins = pooled(misfits, self._image.core, penalty.order)
        unit = self.fusion.frames.brightness[0]
        found = select(bins, penalty.order, unit, settings.noise_std, settings.tau)
        parameters: Any = QuadraticParameters(
            penalty, found.noise_std * math.sqrt(found.mu), is_uniform=False
        )
        if linear is not prior:
            fitted = bins.count @ (1 - residual_gain(bins.eta, found.mu))
            fitted /= max(sum(len(one.chosen) for one in misfits), 1)
            start = LinearEstimate(parameters, found.mu, cutoff_of(fitted, settings.factors))
            prior, parameters = PRIORS["patch"], IterativeParameters(start)
        fit = prior.fit_from(found.following(self._options.rule), prior.name, parameters)
        return replace(fit, zero=settings.zero_of(self._image.channel))


def _fits(
    request: Request, likes: np.ndarray | None, estimated: Collection[int], progress: Progress
) -> tuple[Request, np.ndarray]:
    """Returns the request with any better PSFs, and a FusedFit for each image."""
    layout, settings, scenes = request.layout, request.settings, _scenes_of(request)
    fits = np.full(layout.stack_shape, with_fusion(blank_fit("not sharpened"), None))
    shared: dict[int, Fit] = {}
    scenes.insert(0, scenes.pop(len(scenes) // 2))  # the first decides the blur, and a shared mu
    for number, images in enumerate(scenes):
        step, survey = progress.item(number, len(scenes)), _Survey(images)
        channels = {
            image: _Channel(image, survey, learnt, None if likes is None else likes[image.index])
            for image, learnt in zip(images, survey.learnt(step.part(0, 0.5)), strict=True)
            if learnt is not None
        }
        if likes is None and not number:
            blurs = [settings.blur(image.channel) for image in images]
            better = [
                channels[one].blur(one.channel in estimated) if one in channels else blur
                for one, blur in zip(images, blurs, strict=True)
            ]
            if any(map(operator.is_not, better, blurs)):
                refined = request.with_settings(settings.with_blurs(better))
                return _fits(refined, None, (), progress.part(0.5, 1))
        for image, own in channels.items():
            if not (settings.share_mu and image.channel in shared):
                shared[image.channel] = own.fit(step.part(0.5, 1).item(image.channel, len(images)))
            fits[image.index] = _described(shared[image.channel], own.fusion, image.imaging)
    return request, fits


def _described(fit: Fit, fusion: Fusion, imaging: Imaging) -> FusedFit:
    """Returns the Fit with its fusion, and the warnings on how the frames lie."""
    count, warnings = len(fusion.frames.counted), []
    aliased = np.array(imaging.blur_width) < _ALIASED
    each = np.diag(aliased * (np.minimum(imaging.factors, _MOST_PLACES) - 1)) + 1
    pairs = zip("zyx"[-len(each) :], each.tolist(), strict=True)
    if count == 1:
        warnings.append(_ALONE.format(fusion.reference))
    elif still := [name for name, own in pairs if max(own) > 1 and fusion.places(own) < _STILL]:
        warnings.append(_NO_SHIFT.format(" and ".join(still)))
    if fusion.warp > _MOST_WARP:
        warnings.append(_WARPED.format(fusion.warp))
    method = fit.method if fit.rule == REFERENCE else f"fused frames, {fit.method}"
    return with_fusion(replace(fit, method=method, warnings=(*warnings, *fit.warnings)), fusion)


def _notes(fusion: Fusion, asked: Settings, used: Settings) -> Iterator[str]:
    frames, factors = fusion.frames, [min(f, _MOST_PLACES) for f in used.factors]
    yield (
        f"{len(frames.counted)} of {len(frames.shares)} frames counted, as much as "
        f"{frames.shares.sum():.1f} whole ones. The result has their mean brightness, and lies on "
        f"the grid of frame {fusion.reference}, counting from 0."
    )
    if enlarged := tuple(f for f in factors if f > 1):
        places, most = fusion.places(factors), describe_shape(enlarged)
        rest = ", so the finest pixels are partly interpolated" * (2 * places < math.prod(factors))
        yield f"Their shifts reach {places:.1f} of a pixel's {most} places{rest}."
    for at, psf in enumerate(used.blurs):
        if isinstance(psf, PSF) and psf != asked.blur(at):
            yield f"The PSF was refined on the frames, to {psf.describe(len(factors))}."


def fuse(
    request: Request, fits: np.ndarray | None, progress: Progress, estimated: Collection[int] = ()
) -> Result:
    """Restores one image from all the frames. Given its own `fits`, it learns nothing.

    `estimated` lists the channels whose PSF is only an estimate from one frame.
    """
    asked, share = request.settings, 0.0
    if request.frames.nbytes <= _HELD_BYTES:
        request = replace(request, frames=in_memory(request.frames, progress.part(0, 0)))
    if fits is None or not all(isinstance(fit, FusedFit) for fit in fits.flat):
        share = 1.0 if request.is_lazy else 0.6
        request, fits = _fits(request, fits, estimated, progress.part(0, share))
    if not (fusions := fusions_of(fits)):
        raise ValueError("No frame has a valid pixel. Check the frames and nodata.")
    layout, images, collector = request.layout, _images_of(request), Collector(request)
    for image in images.values():
        image.alpha_frame = fusions[0].reference
    shape, sides = layout.image_shape, request.tile
    if request.tile_size is None and not any(fit.prior.runs_fluorescence for fit in fits.flat):
        aliases = max(math.prod(aliases_of(image.core)) for image in images.values())
        sides = window_shape(shape, _TILE // aliases)
    even = [math.ceil(n / math.ceil(n / side)) for n, side in zip(shape, sides, strict=True)]
    tiling = Tiling(layout, even, [0] * len(shape))  # each tile reads its own halo
    for number, index in enumerate(() if request.is_lazy else images):
        step = progress.part(share, 1).item(number, len(images))
        collector.add(index, images[index].assembled(fits[index], tiling.windows(), step))
    notes = *_notes(fusions[0], asked, layout.settings), *describe_flaws(collector.flaw_counts())
    return collector.result(fits, partial(_lazy, tiling, images, fits, request.frames.dtype), notes)


def _lazy(
    tiling: Tiling, images: dict[Index, _Image], fits: np.ndarray, dtype: Any, content: Content
) -> Any:
    def solve_tile(tile: Tile) -> np.ndarray:
        part = images[tile.index].solve(fits[tile.index], tile.window, of_this_thread())
        if content == "flaws":
            return np.zeros(shape_of(tile.window)) if part.flaws is None else part.flaws
        return part.image if content == "image" else part.residual()

    return tiling.lazy(solve_tile, content, dtype)
