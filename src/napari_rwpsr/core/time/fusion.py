"""Learns how frames lie on one another, and fuses any window of them with what it learnt.

Cross-correlation gives each frame's shift, against the sum of the frames before it. Gauss-Newton
steps then refine each shift, gain and offset against the fused scene. The channels share the
shifts. The same steps measure any turn or zoom, which is reported but not followed.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.problem import Problem, fill_gaps
from napari_rwpsr.core.psf.convolution import response
from napari_rwpsr.core.support.pixels import enlarge_blocks, thinned
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window, shape_of
from napari_rwpsr.core.time.joining import highest_near_zero, taper_of
from napari_rwpsr.core.time.scene import (
    LENIENT,
    Compared,
    Frames,
    Read,
    Scene,
    moved,
    padded,
    usual_differences,
)
from napari_rwpsr.core.time.shifted import Law, Misfit, Sums, mixing, pooled, select

# Of the regulariser. Fitted to each scene it did no better, and it would hide a wrong blur.
ORDER = 1.5
# Rounds move the frames and solve the scene by turns. Were both done at once, the scene would hold
# the frames at their last shifts and pull them back. More move them by thousandths of a pixel.
_ROUNDS = 5
_NEIGHBOUR_ROUNDS = 3  # fewer for neighbours in time, where every frame pays for its own
_CANDIDATES = 5  # frames, among which the one that is most like the others is sought
_BEYOND_CHANCE = 4.5  # standard deviations of the correlation, at which its peak is believed
_LEAST_GAIN, _LEAST_SHARE = 0.15, 0.05  # of the usual frame's: below either, a frame is left out
_DOUBT = 0.5  # of a relative gain, and of a shift in pixels: damps the steps in empty images
# A neighbour in time may differ by aliases, as if it had slipped by this many pixels times the
# MTF at Nyquist. More would let motion in.
_SLIP = 0.6
_IN_LEVEL = 0.025  # of the usual difference in detail, for that in level: more lets motion in


@dataclass(frozen=True, eq=False)
class Fusion:
    """All that fuses any window of one channel alike."""

    frames: Frames
    usual: tuple[np.ndarray, np.ndarray]  # the differences from the median, and from the scene
    law: Law  # of the first round, which only decides the weights
    reference: int  # the frame on whose grid the scene lies
    warp: float = 0.0  # pixels, by which the frames typically turn or zoom at the corners

    def scene(
        self, read: Read, window: Window, imaging: Imaging, law: Law, progress: Progress
    ) -> Scene:
        scene = Scene(read, window, imaging)
        scene.start(self.frames)
        for at, (usual, own) in enumerate(zip(self.usual, (self.law, law), strict=True)):
            step = progress.item(at, 2)
            scene.solve(scene.gather(self.frames, usual, step.part(0, 0.5)), own, step.part(0.5, 1))
        return scene

    @property
    def shifts(self) -> np.ndarray:
        """Where each frame's first pixel lies on the scene, or NaN for a frame that is left out."""
        return np.where(self.frames.shares[:, np.newaxis] > 0, self.frames.shifts, np.nan)

    def places(self, factors: Sequence[int]) -> float:
        """Returns how many of a pixel's output pixels the shifts reach, from 1 to all of them."""
        ties = mixing(self.frames.shifts, self.frames.shares, factors)
        return float(np.trace(ties).real ** 2 / np.vdot(ties, ties).real)


Learnt = tuple[Fusion, list[Misfit]]


class _Glimpse(NamedTuple):
    """One frame's window, with a first axis over the channels."""

    spectra: np.ndarray  # of its detail
    contrast: np.ndarray  # the mean size of that detail; zero for a blank frame
    levels: np.ndarray  # its dark and its median value


class Correlator:
    """Finds shifts to about a tenth of a pixel, in one window. `width` is the blur's FWHM."""

    def __init__(self, reads: Sequence[Read], window: Window, width: Sequence[float]) -> None:
        self._reads, self._window, self._width = reads, window, np.array(width)
        self._shape = shape_of(window)
        self._taper = taper_of(self._shape)

    def _glimpse(self, at: int, whole: np.ndarray) -> _Glimpse:
        rows = []
        for read in self._reads:
            values = read(at, moved(self._window, whole))
            valid, known = np.isfinite(values), thinned(values, 256)
            known = known[np.isfinite(known)]
            levels = np.quantile(known, [0.02, 0.5]) if known.size else np.zeros(2)
            values = values - float(levels[1])
            values = fill_gaps(values, valid) if known.size else np.zeros_like(values)
            detail = ndimage.gaussian_filter(values, 0.3 * self._width, truncate=3)
            detail -= ndimage.uniform_filter(values, np.ceil(4 * self._width).astype(int) | 1)
            contrast = float(np.abs(detail[valid]).mean(dtype=float)) if known.size else 0.0
            # Compressed, so that the edge of a cloud does not outweigh the ground.
            detail = np.arcsinh(detail / (2 * contrast or 1), dtype=np.float32) * valid
            rows.append((fft.rfftn(detail * self._taper), contrast, levels))
        return _Glimpse(*map(np.array, zip(*rows, strict=True)))

    def _match(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return fft.irfftn((one * other.conj()).sum(0), self._shape)

    def typical(self, count: int) -> int:
        """Returns a frame that is like the others, and so neither blank nor clouded over."""
        still, found = np.zeros(len(self._shape), int), dict[int, np.ndarray]()
        for at in sorted(range(count), key=lambda at: at % math.ceil(count / _CANDIDATES)):
            if len(found) < _CANDIDATES and (glimpse := self._glimpse(at, still)).contrast.any():
                found[at] = glimpse.spectra
        scores = dict.fromkeys(found, 0.0)
        for pair in itertools.combinations(found, 2):
            peak = self._match(*map(found.__getitem__, pair)).max()
            scores |= {at: scores[at] + peak for at in pair}
        return max(scores, key=scores.__getitem__, default=0)

    def _lag(self, template: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """Returns the shift at the correlation's peak, or if that is in doubt at one near zero."""
        match, shape = self._match(template, spectra), np.array(self._shape)
        reach = shape * 2 // 5 if match.max() > _BEYOND_CHANCE * match.std() else shape > 2
        peak = highest_near_zero(match, reach.astype(int).tolist())
        steps = np.eye(len(shape), dtype=int)
        left, top, right = (match[tuple(((peak + way * steps) % shape).T)] for way in (-1, 0, 1))
        part = (right - left) / np.maximum(4 * top - 2 * left - 2 * right, 1e-9)
        return (peak + part.clip(-0.5, 0.5)) * bool(match.any())

    def frames(self, count: int, anchor: int, progress: Progress) -> list[Frames]:
        """Returns each channel's frames. It goes outwards from `anchor`, so it follows a drift."""
        shifts = np.zeros((count, len(self._shape)))
        first = self._glimpse(anchor, np.zeros(len(self._shape), int))
        template, found = first.spectra.copy(), {anchor: first[1:]}
        for side in (range(anchor - 1, -1, -1), range(anchor + 1, count)):
            whole = np.zeros(len(self._shape), int)
            for at in side:
                progress(len(found) / count, "Finding the shifts")
                glimpse = self._glimpse(at, whole)
                lag = self._lag(template, glimpse.spectra)
                template += ndimage.fourier_shift(glimpse.spectra, (0, *lag), self._shape[-1])
                shifts[at], found[at] = whole + lag, glimpse[1:]
                whole = np.round(shifts[at]).astype(int)
        contrast, levels = (np.array([found[at][part] for at in range(count)]) for part in (0, 1))
        # A channel that is even in every frame keeps them all. The scene's zero is the dark level.
        contrast = np.where(contrast.any(0), contrast, 1.0)
        gains = np.where(contrast > 0, contrast, contrast.max(0))
        depth = np.median(np.diff(levels)[..., 0] / gains, 0)
        each = gains.T, (levels[..., 1] - depth * gains).T, 1.0 * (contrast.T > 0)
        return [Frames(shifts, *own) for own in zip(*each, strict=True)]


class _Steps:
    """The normal equations of one channel's frames: for the gain, the shift, a turn and a zoom."""

    def __init__(self, frames: Frames, usual: np.ndarray, shape: tuple[int, ...]) -> None:
        self._frames, self._usual, self._shape = frames, usual, shape
        self.normals = np.zeros((len(frames.shares), len(shape) + 4, len(shape) + 4))
        self._levels = np.zeros((len(frames.shares), 4))

    def gather(self, scene: Scene, progress: Progress) -> Sums:
        return scene.gather(self._frames, self._usual, progress, partial(self._add, scene))

    def _add(self, scene: Scene, one: Compared) -> None:
        slopes = [scene.predicted(one.shift, axis) for axis in range(len(self._shape))]
        sides, radius = self._shape[-2:], math.hypot(*self._shape[-2:]) / 2
        y, x = (
            (at - n / 2).astype(np.float32) / radius
            for at, n in zip(np.ogrid[scene.window[-2:]], sides, strict=True)
        )
        warps = y * slopes[-1] - x * slopes[-2], y * slopes[-2] + x * slopes[-1]
        rows = np.stack([one.predicted - scene.local(one.predicted), *slopes, *warps, one.detail])
        rows *= np.sqrt(one.weights / (np.tensordot(self._usual[1], scene.terms, 1) + 1e-6))
        rows = rows.reshape(len(rows), -1)
        self.normals[one.frame] += np.einsum("ip,jp->ij", rows, rows)
        sums = (np.sum(one.weights * item) for item in (1, one.difference, one.predicted))
        self._levels[one.frame] += (*sums, one.weights.size)

    def brightened(self, is_solved: bool) -> Frames:
        """Returns the frames with new gains and offsets, which leave the scene's unit as it is.

        Until the scene `is_solved` the gains stay, since its start holds some frames' own noise.
        """
        frames, (weight, difference, level, pixels) = self._frames, self._levels.T
        gain = is_solved * self.normals[:, 0, -1] / (self.normals[:, 0, 0] + _DOUBT**-2)
        gain = np.clip(gain - np.median(gain[frames.counted]), -0.95, 3)
        offset = (difference - gain * level) / (weight + 1e-9)
        offset -= np.median(offset[frames.counted])
        gains, shares = frames.gains * (1 + gain), weight / np.maximum(pixels, 1)
        shares *= gains > _LEAST_GAIN * np.median(gains[frames.counted])
        if not shares.any():
            return replace(frames, shares=shares)
        return Frames(frames.shifts, gains, frames.offsets + frames.gains * offset, shares)


def _motion(normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each frame's step in shift, and its turn and zoom less what chance would give."""
    system = normals[:, 1:-1, 1:-1] + np.eye(len(normals[0]) - 2) / _DOUBT**2
    inverse, pull = np.linalg.inv(system), normals[:, 1:-1, -1:]
    warp = abs(inverse @ pull)[:, -2:, 0] - 3 * np.sqrt(inverse.diagonal(0, 1, 2)[:, -2:])
    steps = np.linalg.solve(system[:, :-2, :-2], pull[:, :-2])[..., 0]
    return steps.clip(-1, 1), np.hypot(*warp.clip(0).T)


def learn(
    channels: Sequence[Sequence[Scene]],
    guesses: Sequence[Frames],
    shape: tuple[int, ...],
    progress: Progress,
) -> list[Learnt | None]:
    """Refines each channel's frames on its windows of an image of `shape`. None has no data."""
    frames, usual = dict(enumerate(guesses)), dict.fromkeys(range(len(guesses)), LENIENT)
    laws, misfits = {}, {}

    def differences(at: int) -> np.ndarray:
        each = [scene.differences(frames[at], usual[at]) for scene in channels[at]]
        return usual_differences(np.hstack(each))

    def restart() -> None:
        for at, own in frames.items():
            for scene in channels[at]:
                scene.start(own)

    restart()
    for turn in range(_ROUNDS):
        normals: np.ndarray = np.zeros(())
        for at in list(frames):
            step, scenes = progress.item(turn, _ROUNDS).item(at, len(channels)), channels[at]
            usual[at] = differences(at)
            steps = _Steps(frames[at], usual[at], shape)
            sums = [steps.gather(scene, step) for scene in scenes]
            misfits[at] = [one.misfit(len(scenes)) for one in sums if one.count.any()]
            normals, frames[at] = normals + steps.normals, steps.brightened(turn > 1)
            if not (misfits[at] and frames[at].counted):
                del frames[at]
                continue
            bins = pooled(misfits[at], scenes[0].band.imaging, ORDER)
            laws[at] = Law(ORDER, select(bins, ORDER).mu)
            for scene, own in zip(scenes, sums, strict=True) if turn % 2 else ():
                scene.solve(own, laws[at], step.part(1, 1))
        if not frames:
            return [None] * len(channels)
        if turn % 2 == 0:
            change, warp = _motion(normals)
            frames = {at: replace(one, shifts=one.shifts + change) for at, one in frames.items()}
    for at, one in frames.items():
        frames[at] = replace(one, shares=one.shares * (one.shares > _LEAST_SHARE * max(one.shares)))
    counted = sorted({at for one in frames.values() for at in one.counted})
    reference = counted[0]
    frames = {at: replace(f, shifts=f.shifts - f.shifts[reference]) for at, f in frames.items()}
    restart()
    known = reference, float(np.median(warp[counted]))
    return [
        (Fusion(frames[at], (differences(at), usual[at]), laws[at], *known), misfits[at])
        if at in frames
        else None
        for at in range(len(channels))
    ]


def helped(
    problem: Problem,
    alone: np.ndarray,
    law: Law,
    noise_std: float,
    finished: Callable[[Scene, np.ndarray, float], np.ndarray],
    progress: Progress,
) -> None:
    """Moves a frame's result `alone`, in working units, towards that with its `neighbours`.

    It moves by their share of the weight, which they have where they differ by little but noise.
    `finished` improves an image of the solved scene, given the scene's unit.
    """
    assert problem.neighbours is not None
    earlier, later = map(list, problem.neighbours())
    every, own, imaging = [*earlier[::-1], problem, *later], len(earlier), problem.model.imaging
    shape = problem.values.shape
    whole = tuple(slice(0, n) for n in shape)

    def read(at: int, window: Window) -> np.ndarray:
        return padded(every[at].with_nan, window, shape, problem.dtype)

    (frames,) = Correlator([read], whole, imaging.blur_width).frames(len(every), own, progress)
    scene = Scene(read, whole, imaging, own)
    scene.start(frames)
    nyquist = [np.zeros(1)] * (len(shape) - 1) + [np.array([np.pi / imaging.factors[-1]])]
    slip = _SLIP * max(2 / np.pi * abs(response(imaging.kernel, nyquist).item()), 0.15)
    for turn in range(_NEIGHBOUR_ROUNDS):
        usual = np.outer([_IN_LEVEL, 1], [(noise_std / frames.gains[own]) ** 2, 0, slip**2])
        steps, step = _Steps(frames, usual, shape), progress.item(turn, _NEIGHBOUR_ROUNDS)
        scene.solve(steps.gather(scene, step), law, step.part(1, 1))
        gain, offset = float(frames.gains[own]), float(frames.offsets[own])
        shifts = frames.shifts + _motion(steps.normals * (turn > 0))[0]
        frames = replace(steps.brightened(turn > 0), shifts=shifts - shifts[own])
    image, level, ratio = scene.image(), problem.scaling.level(offset), gain / problem.scaling.scale
    scene.cropped(image)[:] = (alone - level) / ratio
    image = level + ratio * scene.cropped(finished(scene, image, gain))
    share = 1 - 1 / np.maximum(scene.local(scene.count, 1, 3), 1)
    alone += enlarge_blocks(share, imaging.factors) * (image - alone)
