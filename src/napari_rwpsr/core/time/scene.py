"""One window of a still scene, fused from frames that differ in place, brightness and faults.

Our own. It starts from the median of some frames. Each round then compares every frame with what
the scene predicts, and solves the problem of `shifted` with a weight for each pixel. That weight is
1 where the difference is as large as the frames' usual one, and falls quickly beyond. The usual one
grows with the brightness and the slope, as photon noise and misalignment do.

There are two such tests. The first is of the local level, and finds clouds and changed ground. The
second is of the detail. Between them each frame's smooth difference from the others is taken out,
so that the edge of a mask leaves no step.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import power
from napari_rwpsr.core.model.problem import bridged, fill_gaps
from napari_rwpsr.core.support.pixels import pad_end
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window, clipped, shape_of, within
from napari_rwpsr.core.time.shifted import Band, Law, Sums

Read = Callable[[int, Window], np.ndarray]
"""Gives a window of a frame, which may reach beyond it. NaN marks what is missing."""

_SAMPLED = 11  # frames, that give the median and the usual differences; more cost memory
_KEPT, _KEPT_BYTES = 32, 2**24  # the most of a window's frames. The others are read each round.
# The multiples of the usual squared difference, in level and in detail, from which the weight
# falls. Lower ones would leave out noise and aliases, and higher ones let faint clouds in.
_ALLOWED = np.array([[6.0], [2.5]])
_GAP = 16  # pixels between opposite borders, beyond the blur's own width
# Of conjugate gradients, which go on from the last solution. More only settle the borders further.
_STEPS, _PROXIMAL_STEPS = 8, 3
_AMID = 4  # a higher power spares a moving scene more, and helps a still one less
LENIENT = np.array([[1e18, 0, 0]] * 2)  # usual differences under which all frames agree


@dataclass(frozen=True, eq=False)
class Frames:
    """What is known of each frame: its pixel p is offset + gain * (blurred scene at p + shift)."""

    shifts: np.ndarray  # (frames, axes), in input pixels
    gains: np.ndarray
    offsets: np.ndarray
    shares: np.ndarray  # the mean weight of its pixels; zero for a frame that is left out

    @property
    def counted(self) -> list[int]:
        return np.flatnonzero(self.shares).tolist()

    @property
    def brightness(self) -> tuple[float, float]:
        """The mean gain and offset, which bring the scene to the frames' units."""
        return float(self.gains[self.counted].mean()), float(self.offsets[self.counted].mean())


class Compared(NamedTuple):
    """One frame beside the scene, on the window's pixels and in the scene's units."""

    frame: int
    shift: np.ndarray  # what is left of it after the whole pixels
    valid: np.ndarray
    predicted: np.ndarray
    difference: np.ndarray  # zero where the frame has no data
    detail: np.ndarray  # the same, less the frame's own local level
    weights: np.ndarray
    energies: tuple[np.ndarray, np.ndarray]  # of the two tests


def moved(window: Window, by: np.ndarray) -> Window:
    """Returns the window of a frame that shows this one of the scene, under a whole shift."""
    return tuple(slice(w.start - n, w.stop - n) for w, n in zip(window, by.tolist(), strict=True))


def padded(
    read: Callable[[Window], np.ndarray], window: Window, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray:
    """Returns a window of an image of `shape`, with NaN beyond it. `read` gives the part inside."""
    found, inside = np.full(shape_of(window), np.nan, dtype), clipped(window, shape)
    if min(shape_of(inside)) > 0:
        found[within(inside, window)] = read(inside)
    return found


class Scene:
    """Call `start`, and then `gather` and `solve` in turn. Any `own` frame is always believed."""

    def __init__(
        self, read: Read, window: Window, imaging: Imaging, own: int | None = None
    ) -> None:
        self._read, self.window, self._own = read, window, own
        self.shape = shape_of(window)
        self._width, self._still = np.array(imaging.blur_width), np.zeros(len(window))
        sides = self.shape + np.minimum(_GAP, self.shape) + np.ceil(2 * self._width).astype(int)
        self.band = Band(tuple(fft.next_fast_len(int(n), True) for n in sides), imaging)
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _frame(self, frames: Frames, at: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns a frame in the scene's units, moved by whole pixels, and the shift left over."""
        shift = frames.shifts[at]
        whole = np.round(shift).astype(int)
        if at in self._kept and np.array_equal(self._kept[at][1], whole):
            values = self._kept[at][0]
        else:
            values = self._read(at, moved(self.window, whole))
            if at in self._kept or len(self._kept) < min(_KEPT, _KEPT_BYTES / values.nbytes):
                self._kept[at] = values, whole
        scaled = (values - float(frames.offsets[at])) / float(frames.gains[at])
        return scaled.astype(np.float32, copy=False), shift - whole

    def local(self, values: np.ndarray, widths: float = 4, least: int = 9) -> np.ndarray:
        """Returns the mean in a tent, from two boxes of `widths` FWHM or `least` pixels a side."""
        sides = np.maximum(np.round(widths * self._width).astype(int) | 1, least)
        return ndimage.uniform_filter(ndimage.uniform_filter(values, sides), sides)

    def predicted(self, shift: np.ndarray, slope_along: int | None = None) -> np.ndarray:
        """Returns the blurred scene, or its slope, at each pixel plus `shift`."""
        spectrum = self._blurred
        if slope_along is not None:
            spectrum = spectrum * (2j * np.pi * self.band.frequency[slope_along])
        return self.band.sampled(spectrum, shift)[tuple(map(slice, self.shape))]

    def _interpolated(self, image: np.ndarray) -> np.ndarray:
        return self.band.interpolated(bridged(pad_end(image, self.band.shape), self.shape))

    def _sample(self, frames: Frames) -> list[int]:
        counted = frames.counted
        return counted[:: math.ceil(len(counted) / _SAMPLED)]

    def start(self, frames: Frames) -> None:
        """Sets the scene to the median of some frames. In a tie, it takes the first one's side."""
        sample = self._sample(frames) if self._own is None else [self._own]
        placed = np.empty((len(sample), *self.shape), np.float32)
        for row, at in zip(placed, sample, strict=True):
            values, shift = self._frame(frames, at)
            between = ndimage.shift(values, shift, order=1, mode="nearest")
            row[:] = np.where(np.isnan(between), values, between)
        first, count = placed[0].copy(), np.isfinite(placed).sum(0)
        placed.sort(0)
        low, high = np.take_along_axis(placed, np.stack([(count - 1) // 2, count // 2]), 0)
        self.seen = count > 0
        median = np.nan_to_num(np.fmin(np.fmax(first, low), high))
        self._median = np.where(self.seen, median, np.nan)
        blurred = self._interpolated(fill_gaps(median, self.seen) if count.any() else median)
        blur = self.band.blur
        self._set(blurred * blur.conj() * 1.1 / (power(blur) + 0.1), blurred)

    def _set(self, spectrum: np.ndarray, blurred: np.ndarray) -> None:
        self._spectrum, self._blurred = spectrum, blurred
        level = self.predicted(self._still)
        slopes = sum(self.predicted(self._still, axis) ** 2 for axis in range(level.ndim))
        terms = (self.local(term, 2, 5).clip(0) for term in (level, slopes + 0 * level))
        self.terms = np.stack([np.ones_like(level), *terms])

    def compared(
        self, frames: Frames, usual: np.ndarray, only: list[int] | None = None
    ) -> Iterator[Compared]:
        """Yields each frame that counts. `usual` is as from `usual_differences`."""
        limits = np.tensordot((usual * _ALLOWED).astype(np.float32), self.terms, 1) + 1e-9
        if self._own is None:  # among few frames, one that was left out lies further from the fit
            limits *= (1 + 1 / max(len(frames.counted) - 1, 1)) ** 2
        limits[:, ~self.seen] = np.inf
        for at in frames.counted if only is None else only:
            values, shift = self._frame(frames, at)
            predicted, valid = self.predicted(shift), np.isfinite(values)
            difference = np.where(valid, values - predicted, 0)
            of_level = self.local(self.local(difference, 1, 3) ** 2, 2, 5)
            weights = valid * _falling(of_level / limits[0])
            detail = difference - self.local(weights * difference) / (self.local(weights) + 1e-3)
            of_detail = self.local(valid * detail**2, 1.5, 3)
            weights *= _falling(of_detail / limits[1])
            if at == self._own:
                weights, detail = valid.astype(np.float32), difference
            elif self._own is not None:  # amid what moves, agreement is mostly chance
                weights *= self.local(np.where(valid, weights, 1), 8, 15) ** _AMID
            energies = of_level, of_detail
            yield Compared(at, shift, valid, predicted, difference, detail, weights, energies)

    def differences(self, frames: Frames, usual: np.ndarray) -> np.ndarray:
        """Returns the two tests' energies and the three `terms`, (5, samples), of some pixels."""
        rng, found = np.random.default_rng(0), []
        for one in self.compared(frames, usual, self._sample(frames)):
            places = np.flatnonzero(one.valid & self.seen)
            places = rng.choice(places, 1000 * bool(len(places)))
            found.append([item.ravel()[places] for item in (*one.energies, *self.terms)])
        return np.hstack(found).astype(float)

    def gather(
        self,
        frames: Frames,
        usual: np.ndarray,
        progress: Progress,
        watch: Callable[[Compared], object] = lambda one: None,
    ) -> Sums:
        """Returns the sums over the frames, each of which `watch` sees on the way."""
        sums, seen = Sums(self.band, self._blurred), np.zeros(self.shape, bool)
        self.count, pull = np.zeros((2, *self.shape), np.float32)
        for one in self.compared(frames, usual):
            progress(one.frame / len(frames.shares), "Comparing the frames")
            sums.add(one.detail, one.weights, one.shift)
            seen |= one.valid
            self.count += one.weights
            pull += one.weights * one.difference
            watch(one)
        self.seen = seen
        self._level = self.local(pull) / (self.local(self.count) + 1e-3) * (self._own is None)
        return sums

    def solve(self, sums: Sums, law: Law, progress: Progress) -> None:
        """The local level is the frames' mean one. Where no frames agree, their median stands."""
        left = np.nan_to_num(self._median - self.predicted(self._still) - self._level)
        sums.add(left, np.maximum(0.5 - self.count, 0) * np.isfinite(self._median), self._still)
        sums.blurred = self._blurred + self._interpolated(self._level)
        self._sums, spectrum = sums, sums.solver(law, progress, _STEPS)(self._spectrum, 0)
        self._set(spectrum, spectrum * self.band.blur)

    def image(self) -> np.ndarray:
        """Returns the scene on the output grid. It wraps around, beyond the window's end."""
        return self.band.image(self._spectrum)

    def nearest(self, mu: float, progress: Progress) -> Callable[[np.ndarray], np.ndarray]:
        """Returns what solves the last problem again, with an `image` for the scene to be near."""
        solve = self._sums.solver(Law(0, mu), progress, _PROXIMAL_STEPS)

        def near(image: np.ndarray) -> np.ndarray:
            target = self.band.of_image(image)
            self._spectrum = solve(self._spectrum, target)
            self._blurred = self._spectrum * self.band.blur
            return image + self.band.image(self._spectrum - target)

        return near

    def cropped(self, image: np.ndarray) -> np.ndarray:
        """Returns the window's part of an `image`."""
        return image[tuple(map(slice, np.multiply(self.shape, self.band.imaging.factors)))]


def _falling(ratio: np.ndarray) -> np.ndarray:
    return (1 / np.maximum(ratio, 1)) ** 2


def usual_differences(samples: np.ndarray) -> np.ndarray:
    """Returns each test's usual energy (2, 3) as multiples of the terms, given `differences`."""
    usual, terms = LENIENT.copy(), samples[2:]
    for row, energy in zip(usual, samples[:2], strict=True) if samples.size else ():
        row[0] = np.quantile(energy, 0.6)
        for _ in range(6):
            expected = row @ terms + 1e-9
            weights = np.sqrt(_falling(energy / (3 * expected))) / expected
            row[:] = optimize.nnls((terms * weights).T, energy * weights)[0]
    return usual
