"""Chooses mu by residual whiteness for the Richardson-Lucy engine, in a plane or a z-stack.

Our own adaptation of the principle (see `model/paper`) to a method with no closed form:

1. Solve the busiest crop of up to four images at each mu of a ladder. While W's minimum or the
   choice lies at an end of it, add a rung there.
2. At each mu, take the residual's power in bands of frequency. Interpolate
   it in log mu, which gives the curve W(mu).
3. The whitest mu is a weighted mean of log mu over the valley around W's minimum. Where W is
   flat it says little, and the weights then favour the usual mu.
4. The choice is a fixed multiple of that (see `prior`). Where the model leaves more than noise at
   every mu, as a wrong PSF does, its error counts as noise too, and the choice is lower.

The discrepancy rule reads the same solves. GCV needs the trace of the influence matrix, which a
second solve with a random probe estimates (Ramani, Blu and Unser, IEEE Trans. Image Process. 17,
2008).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_rwpsr.core.flaws import Flaw
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import CURVE_POINTS
from napari_rwpsr.core.model.problem import Problem, dot
from napari_rwpsr.core.noise.camera import Camera
from napari_rwpsr.core.priors.base import Options
from napari_rwpsr.core.priors.fluorescence.engine import Counts, Deconvolution
from napari_rwpsr.core.priors.fluorescence.observation import Observation
from napari_rwpsr.core.priors.fluorescence.resampling import binned
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.threads import map_solves, workers
from napari_rwpsr.core.whiteness.selection import UNREACHABLE, Curve, Selection

# The whiteness of a residual where mu acts, for a method with no closed form.
#
# Our own variant of the W in `paper`, which is one plus the relative variance of the residual's
# power over all frequencies. Here the power p is first averaged in bands, which leaves little to
# chance:
#
#     W = 1 + sum of a n (p / mean p - 1)^2 / sum of a n
#
# n counts a band's frequencies. The residual is standardised, and weighted by the local detail,
# since empty background is white at almost any mu. Power that even the closest fit leaves is the
# model's error and not mu's, so such a band gets a small a. In a stack, each band of axial
# frequency has its own mean, because a camera's fixed pattern adds to the lowest alone.

# The bands' edges in cycles per FWHM of the PSF, whose cut-off lies at about 1.
_LATERAL, _AXIAL = np.array([0.07, 0.14, 0.22, 0.32, 0.44, 0.58, 0.75, 1.0]), np.array([0.15, 0.4])
# The lateral bands that never count, without haze and with it. Shading fills the first. In the
# others, haze that is slightly wrong left real stacks up to 100 times the noise's power at any mu.
_LEFT_OUT = {False: 1, True: 4}
_DETAIL, _NOISE = slice(1, 5), slice(6, None)  # the lateral bands that mostly hold each
_LARGEST = 2.5  # FWHM: the sigma of what is taken out, so that the weights do not spread it
_NARROWEST = 1.5  # the least FWHM in pixels, so that an undersampled image has several bands
_DISTRUST = 4  # a falls as this power of what the closest fit leaves


class WeightedResidual:
    """The weights and bands for one image in photons, of which only `judged` pixels count."""

    def __init__(
        self,
        photons: np.ndarray,
        judged: np.ndarray,
        dark_variance: float,
        imaging: Imaging,
        noise_covariance: np.ndarray | None,
    ) -> None:
        """`noise_covariance` is that of Problem. If given, the noise's colour is allowed for."""
        widths = np.maximum(imaging.blur_width, _NARROWEST)
        light = np.maximum(ndimage.gaussian_filter(photons, widths / 2.35, truncate=3), 0)
        detail = (light - ndimage.gaussian_filter(light, widths, truncate=3)) ** 2
        detail /= light + np.float32(dark_variance)
        self._weights = ndimage.gaussian_filter(detail, 2 * widths, truncate=3) ** 0.25 * judged
        self._sigma = _LARGEST * widths[-2:]

        cycles = fft.fftfreq(photons.shape[-2]), fft.rfftfreq(photons.shape[-1])
        radius = np.hypot.outer(cycles[0] * widths[-2], cycles[1] * widths[-1])
        expected = np.expm1(-2 * (np.pi * _LARGEST * radius) ** 2) ** 2  # of noise alone
        if noise_covariance is not None:
            lags = np.pad(noise_covariance, [(n - 1, 0) for n in noise_covariance.shape], "reflect")
            omega = [2 * np.pi * k for k in cycles]
            expected *= np.maximum(convolution.response(lags, omega, symmetric=True), 0)
        along_z = np.abs(fft.fftfreq(len(photons))) * widths[0] if photons.ndim > 2 else [0]
        rows = np.digitize(along_z, _AXIAL) * (len(_LATERAL) + 1)
        lateral = np.digitize(radius, _LATERAL)
        lateral[0] = lateral[:, 0] = 0  # where the offsets of a camera's rows and columns lie
        self._bands = np.add.outer(rows, lateral).ravel()
        self._counts = self._sums(np.tile(expected.ravel(), len(rows)))
        self._shares = self._counts.copy()
        self._shares[:, : _LEFT_OUT[imaging.is_widefield_volume]] = 0
        # Beyond the cut-off there is only noise. It sets the level, but must not dilute the rest.
        self._shares[:, -1] = np.minimum(self._shares[:, -1], self._shares[:, :-1].sum(1))
        self._shares += 1e-9

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum in each band, as (axial, lateral)."""
        shape = len(_AXIAL) + 1, len(_LATERAL) + 1
        return np.bincount(self._bands, values, shape[0] * shape[1]).reshape(shape)

    def power(self, standardised: np.ndarray) -> np.ndarray:
        """Returns the weighted residual's mean power in each band. Those of like images add."""
        detail = standardised - ndimage.gaussian_filter(standardised, self._sigma, axes=(-2, -1))
        spectrum = fft.rfftn(detail * self._weights, workers=workers())
        sums = self._sums(np.abs(spectrum).ravel() ** 2)
        return sums / np.maximum(self._counts, 1e-3) + 1e-30

    def whiteness(self, power: np.ndarray) -> np.ndarray:
        """Returns W for the `power` at each mu, which runs along the first axis."""

        def mean(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return (values * shares).sum(2, keepdims=True) / shares.sum(1, keepdims=True)

        left = (power / np.exp(mean(np.log(power), self._shares))).min(0)
        shares = self._shares / np.maximum(left, 1) ** _DISTRUST
        return 1 + ((power / mean(power, shares) - 1) ** 2 * shares).sum((1, 2)) / shares.sum()

    def model_error(self, power: np.ndarray) -> float:
        """Returns the power that no mu removes, over the noise's and at least 1, where mu acts."""
        least, counts = power.min(0), self._counts + 1e-9
        detail, noise = (np.average(least[:, at], 1, counts[:, at]) for at in (_DETAIL, _NOISE))
        ratios = (detail / noise)[counts[:, _NOISE].sum(1) > 1]
        return max(float(ratios.mean()), 1.0) if len(ratios) else 1.0


# W is often so flat that chance would place its minimum. In step 3, the weights fall by e for each
# share * (least W - 1) + offset that W rises.
_VALLEY_SHARE, _VALLEY_OFFSET = 0.3, 0.002
_MOST_DOUBT = 4.0  # by which the model's error lowers mu: more smooths what fits well too
# Coarse over fine power in a camera's noise, at most: neighbours that correlate by 0.14 give this.
_CROSSTALK = 2.0
DOUBTED = "μ is held low, because the model leaves more than noise at every μ."
_PROBE_SIZE = 0.3  # of the noise: a larger probe would measure a noisier image's trace


class Ladder(NamedTuple):
    """The values of mu that are tried for a method, and how it is solved at one of them."""

    rungs: Sequence[float]  # in ascending order
    usual: float  # the choice for a typical image. The four rungs around it are always tried.
    over_whitest: float  # the choice, over the whitest mu
    spread_below: float  # the standard deviation of log mu below the usual one
    spread_above: float  # narrower, since too high a mu invents detail
    solve: Callable[[Observation, Deconvolution, float, Progress], None]


class _Sums(NamedTuple):
    """Sums over the judged pixels at one mu. Those of several images add."""

    pixels: float
    energy: float  # of the residual, in photons
    variance: float  # that the camera predicts
    bins: float  # that were fitted, and are judged
    standardised: float  # their energy, with each squared residual divided by its variance
    trace: float  # of the influence matrix: the fit's degrees of freedom. Zero unless for GCV.


class _Trial:
    """One image's solver along the ladder. For GCV it also solves the data plus a probe."""

    def __init__(self, problem: Problem, data: Observation, camera: Camera, gcv: bool) -> None:
        self.data, self._solver, self._dark = data, data.solver(), camera.dark_variance
        self._judged = judged_pixels(problem)
        light, _, share, *_ = binned(
            Counts(data.photons, 0, self._judged.astype(np.float32)), data.bins
        )
        self._whole_bins = np.asarray(share == 1)
        colour = problem.noise_covariance if max(data.bins) == 1 else None
        self.residual = WeightedResidual(light, self._whole_bins, self._dark, data.imaging, colour)
        self._disturbed = None
        if gcv:
            photons, dark, *_ = data.counts
            signs = np.random.default_rng(0).integers(0, 2, photons.shape, np.int8) * 2 - 1
            self._probe = signs * np.sqrt(np.maximum(photons, 0) + np.float32(dark))
            self._disturbed = data.solver(np.float32(_PROBE_SIZE) * self._probe)

    def at(self, mu: float, ladder: Ladder, progress: Progress) -> tuple[_Sums, np.ndarray]:
        """Solves at this mu, and returns the sums and the residual's power in each band."""
        data, trace = self.data, 0.0

        def solved(solver: Deconvolution, progress: Progress) -> np.ndarray:
            ladder.solve(data, solver, mu, progress)
            return solver.predicted()

        predicted = solved(self._solver.twin(), progress)
        if self._disturbed is not None:
            moved = solved(self._disturbed.twin(), progress.part(1, 1)) - predicted
            trace = dot(moved, self._whole_bins / self._probe) / _PROBE_SIZE
        fitted = data.fitted(predicted)
        residual = (fitted - data.photons) * self._judged
        standardised = data.standardised(predicted) * self._whole_bins
        sums = _Sums(
            pixels=float(self._judged.sum()),
            energy=dot(residual, residual),
            variance=float(
                (np.maximum(fitted, 0) + self._dark).sum(where=self._judged, dtype=float)
            ),
            bins=float(self._whole_bins.sum()),
            standardised=dot(standardised, standardised),
            trace=trace,
        )
        return sums, self.residual.power(standardised)


def judged_pixels(problem: Problem) -> np.ndarray:
    """Returns a mask of the pixels with data, less those near saturated ones if enough remain."""
    judged = np.ones(problem.values.shape, bool) if problem.missing is None else ~problem.missing
    if problem.flaws is None:
        return judged
    sides = [2 * math.ceil(2 * width) + 1 for width in problem.model.imaging.blur_width]
    clear = judged & ~ndimage.maximum_filter(problem.flaws == Flaw.SATURATED, sides)
    return clear if 4 * clear.sum() > judged.sum() else judged


def is_blank(problem: Problem, camera: Camera) -> bool:
    """Whether the image is noise alone: at no scale has it more power, or a peak."""
    width = problem.model.imaging.blur_width
    photons = camera.photons(problem)[0] + np.float32(camera.dark_variance)
    fine = image = ndimage.uniform_filter(
        np.sqrt(np.maximum(photons, 0)), [*map(round, width[:-2]), 1, 1]
    )
    sides = [n for n in (1, 3, 7, 15, 31) if 2 * n <= min(image.shape[-2:])]
    white = None
    for small, large in itertools.pairwise([*sides, 0]):  # the last is set against the whole's mean
        coarse = ndimage.uniform_filter(image, large, axes=(-2, -1)) if large else image.mean()
        inner = slice(small // 2 + 1, -small // 2)  # mirrored noise is stronger
        detail = (fine - coarse)[..., inner, inner]
        variance = float(np.mean(detail**2))
        power = variance / (small**-2 - (large or math.inf) ** -2)
        white = white or power
        chance = 1 + 3 * small * math.sqrt(round(math.prod(width[:-2])) / detail.size)
        highest = (math.sqrt(2 * math.log(detail.size)) + 1.5) * math.sqrt(variance)
        if power > _CROSSTALK * white * chance or np.abs(detail).max() > highest:
            return False
        fine = coarse
    return len(sides) > 2


def choose_mu(
    problems: Sequence[Problem],
    data: Sequence[Observation],
    camera: Camera,
    ladder: Ladder,
    options: Options,
    progress: Progress,
) -> tuple[Selection, float]:
    """Returns the selection for same-shaped images, and the `model_error` of their residual."""
    pairs = zip(problems, data, strict=True)
    trials = [_Trial(*pair, camera, options.rule == "gcv") for pair in pairs]
    progress, found = progress.named("Choosing μ"), dict[int, tuple[np.ndarray, np.ndarray]]()
    rungs = np.array(ladder.rungs)
    middle = int(np.searchsorted(rungs, ladder.usual / ladder.over_whitest))
    waiting = list(range(max(middle - 2, 0), middle + 2))
    expected = len(waiting) + 1

    def at_rung(rung: int, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        each = [
            trial.at(rungs[rung], ladder, progress.item(at, len(trials)))
            for at, trial in enumerate(trials)
        ]
        return np.sum([sums for sums, _ in each], 0), np.sum([power for _, power in each], 0)

    while waiting:
        share = progress.part(len(found) / expected, (len(found) + len(waiting)) / expected)
        found |= zip(waiting, map_solves(at_rung, waiting, share), strict=True)
        tried = sorted(found)
        sums, power = (np.array([found[at][part] for at in tried]) for part in (0, 1))
        given = _Sums(*sums.T), power, trials[0].residual, ladder, camera, options
        selection = _selection(rungs[tried], *given)
        curve = selection.curve
        marks = np.array([selection.choices["whiteness"], curve.mu[curve.whiteness.argmin()]])
        marks = np.append(marks, selection.mu) if isinstance(options.rule, str) else marks
        below, above = marks.min() < 1.2 * curve.mu[0], marks.max() > curve.mu[-1] / 1.2
        ends = [tried[0] - 1] * int(below) + [tried[-1] + 1] * int(above)
        waiting = [rung for rung in ends if 0 <= rung < len(rungs)]
    return selection, trials[0].residual.model_error(power)


def _selection(
    mu: np.ndarray,
    sums: _Sums,
    power: np.ndarray,
    residual: WeightedResidual,
    ladder: Ladder,
    camera: Camera,
    options: Options,
) -> Selection:
    """Does steps 2 and 3. `sums` and `power` have one row for each `mu`, which ascends."""
    from scipy import interpolate  # slow to import

    rungs = np.log(mu)
    log_mu = np.linspace(rungs[0], rungs[-1], CURVE_POINTS)

    def smooth(values: np.ndarray) -> np.ndarray:
        return np.exp(interpolate.PchipInterpolator(rungs, np.log(values + 1e-30))(log_mu))

    # The power changes smoothly with mu, whereas W has a sharp dip where the bands cross.
    whiteness = residual.whiteness(smooth(power))
    unusual = log_mu - math.log(ladder.usual / ladder.over_whitest)
    unusual /= np.where(unusual < 0, ladder.spread_below, ladder.spread_above)
    least = whiteness.min()
    risen = (whiteness - least) / (_VALLEY_SHARE * (least - 1) + _VALLEY_OFFSET)
    whitest = math.exp(np.average(log_mu, weights=np.exp(-risen - unusual**2 / 2)))
    doubt = min(residual.model_error(power) ** 2, _MOST_DOUBT)
    chosen = ladder.over_whitest * whitest / doubt
    residual_std = camera.gain * smooth(np.sqrt(sums.energy / sums.pixels))
    noise_std = options.noise_std or camera.gain * math.sqrt(np.mean(sums.variance / sums.pixels))
    choices = {"whiteness": float(np.clip(chosen, *np.take(ladder.rungs, [0, -1])))}
    falling = np.minimum.accumulate(residual_std)
    is_reached = falling[-1] < options.tau * noise_std
    if options.rule == "discrepancy" or is_reached:
        choices["discrepancy"] = math.exp(np.interp(-options.tau * noise_std, -falling, log_mu))
    if options.rule == "gcv":
        kept = 1 - np.clip(sums.trace / np.maximum(sums.bins, 1), 0, 0.99)
        choices["gcv"] = math.exp(log_mu[np.argmin(smooth(sums.standardised / kept**2))])
    return Selection(
        mu=choices["whiteness"],
        rule="whiteness",
        noise_std=noise_std,
        curve=Curve(np.exp(log_mu), whiteness, residual_std),
        choices=choices,
        warnings=(UNREACHABLE,) if options.rule == "discrepancy" and not is_reached else (),
        whitest=whitest,
        departure=DOUBTED if doubt > _MOST_DOUBT / 2 else "",
    ).following(options.rule)
