"""The paper's experiment on any sharp image: degrade it, restore it, and score each mu.

    b = S K x + n        tau(mu) = rms(S K x(mu) - b) / sigma

x is the sharp image, K the PSF, S the sampling, n white Gaussian noise of standard deviation
sigma, and x(mu) the result. After Pragliola, Calatroni, Lanza and Sgallari, SSVM 2021, section 4.
The noise is white and the PSF exact here, so real data score lower.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_rwpsr.core.analysis import metrics
from napari_rwpsr.core.model.grids import Grids
from napari_rwpsr.core.model.paper import parabola_minimum
from napari_rwpsr.core.model.problem import fill_gaps
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.run.arrays import memory_needed
from napari_rwpsr.core.run.image import choose, make_problem, solve
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.limits import TooLargeError, available_memory, describe_shape
from napari_rwpsr.core.support.pixels import in_blocks, with_nan, working_dtype
from napari_rwpsr.core.support.progress import Progress, ProgressCallback

_FEWEST_PIXELS = 4  # along each axis of the degraded image
_SCORING_BYTES = 200  # of memory per pixel: SSIM keeps many float64 copies
# Factors on the chosen mu. An iterative solve is slow, and its mu matters over a narrower range.
_INSTANT_SWEEP = np.geomspace(1 / 30, 30, 17)
_ITERATIVE_SWEEP = np.geomspace(1 / 8, 8, 7)


@dataclass(frozen=True)
class Score:
    psnr: float  # in dB, with the reference's largest value as the peak
    ssim: float
    isnr: float  # in dB over the baseline; NaN without one
    correlation: float
    gain: float = 1.0  # gain * result + offset is what was scored
    offset: float = 0.0


@dataclass(frozen=True)
class Row:
    """Holds one line of the experiment's table: a rule's mu and the score that it reaches."""

    name: str
    mu: float
    tau: float
    score: Score


@dataclass(frozen=True, eq=False)
class Experiment:
    truth: np.ndarray
    observed: np.ndarray
    cubic: np.ndarray
    restored: np.ndarray  # at fit.mu
    noise_std: float  # the true one, which tau is measured against
    fit: Fit
    mu: np.ndarray  # the sweep, ascending; the next four arrays have one entry for each
    tau: np.ndarray
    whiteness: np.ndarray
    isnr: np.ndarray
    ssim: np.ndarray
    rows: tuple[Row, ...]


def score(result: Any, reference: Any, baseline: Any = None, *, fit_gain: bool = False) -> Score:
    """Returns how close `result` is to `reference`, over the pixels that every image has.

    `fit_gain` first matches `result` and `baseline` to the reference by least squares, for a
    reference from another band or instrument.
    """
    others = [result] if baseline is None else [result, baseline]
    reference, *others = metrics.comparable(reference, *others)
    valid = np.isfinite(reference)
    wanted = reference[valid]
    lines = [_line(image[valid], wanted) if fit_gain else (1.0, 0.0) for image in others]
    matched = [gain * image + offset for image, (gain, offset) in zip(others, lines, strict=True)]
    values = others[0][valid]
    spreads = values.std() / wanted.std() if wanted.std() and values.std() else math.nan
    return Score(
        metrics.psnr(reference, matched[0], float(np.abs(wanted).max())),
        _ssim(reference, matched[0]),
        math.nan if baseline is None else metrics.isnr(reference, matched[0], matched[1]),
        float(_line(values, wanted)[0] * spreads),
        *lines[0],
    )


def _line(values: np.ndarray, wanted: np.ndarray) -> tuple[float, float]:
    """Returns the least-squares gain and offset from `values` to `wanted`."""
    variance = values.var()
    covariance = np.mean((values - values.mean()) * (wanted - wanted.mean()))
    gain = float(covariance / variance) if variance else 0.0
    return gain, float(wanted.mean() - gain * values.mean())


def _ssim(reference: np.ndarray, result: np.ndarray) -> float:
    """Returns the SSIM, averaged over axes too short for its window, such as colours."""
    short = [axis for axis, n in enumerate(reference.shape) if n < metrics.SSIM_WINDOW]
    if len(short) == reference.ndim:
        return math.nan
    span = float(np.nanmax(reference) - np.nanmin(reference))
    truth, estimate = (np.moveaxis(item, short, range(len(short))) for item in (reference, result))
    parts = [i for i in np.ndindex(truth.shape[: len(short)]) if np.isfinite(truth[i]).any()]
    return float(np.mean([metrics.ssim(truth[i], estimate[i], span) for i in parts]))


def degrade(
    sharp: Any, settings: Settings, noise: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Returns `sharp` cut to a multiple of the factor, and its blurred, sampled and noisy image.

    `noise` is a standard deviation, as a fraction of the image's range.
    """
    noise = checks.number("noise", noise, above=0, inclusive=True)
    if settings.estimates_blur:
        raise ValueError("The experiment blurs the image itself, so it needs a stated PSF.")
    if checks.integer("seed", seed) < 0:
        raise ValueError(f"seed must be 0 or more, not {seed}.")
    truth = _read_truth(sharp, settings)
    valid = np.isfinite(truth)
    blocks, within = in_blocks(valid, settings.factors)
    first_of_each = blocks[(slice(None), 0) * valid.ndim]
    seen = blocks.all(within) if settings.sampling == "area" else first_of_each
    clean = Grids(settings.imaging(0, seen.shape)).coarsen(fill_gaps(truth.astype(float), valid))
    clean[~seen] = np.nan
    observed = np.random.default_rng(int(seed)).normal(clean, noise * _range(truth))
    return truth, observed.astype(truth.dtype)


def _read_truth(sharp: Any, settings: Settings) -> np.ndarray:
    """Checks `sharp`, and returns it cut to a multiple of the factor, with NaN for missing data."""
    sharp = sharp if hasattr(sharp, "shape") else np.asarray(sharp)
    factors, dtype = settings.factors, working_dtype(sharp.dtype)
    if len(sharp.shape) != len(factors):
        raise ValueError(
            f"The sharp image has {len(sharp.shape)} axes but there are {len(factors)} spatial "
            "ones. Choose one plane or volume of one channel."
        )
    coarse = tuple(n // f for n, f in zip(sharp.shape, factors, strict=True))
    if min(coarse) < _FEWEST_PIXELS:
        raise ValueError(
            f"An image of {describe_shape(sharp.shape)} would shrink to {describe_shape(coarse)}. "
            "Lower the factor or choose a larger image."
        )
    solving = memory_needed(Layout(coarse, settings.of_channel(0)), dtype)
    if solving + _SCORING_BYTES * math.prod(sharp.shape) > available_memory():
        raise TooLargeError(
            f"An experiment on {describe_shape(sharp.shape)} pixels needs more memory than is "
            "free. Choose a part of the image."
        )
    whole_blocks = tuple(slice(n * f) for n, f in zip(coarse, factors, strict=True))
    truth = with_nan(sharp[whole_blocks], settings.nodata)
    if np.isnan(truth).all():
        raise ValueError("The sharp image has no valid pixel. Check the image and nodata.")
    return truth


def _range(truth: np.ndarray) -> float:
    return float(np.nanmax(truth)) - float(np.nanmin(truth))


def run_experiment(
    sharp: Any,
    settings: Settings,
    noise: float,
    seed: int = 0,
    progress: ProgressCallback | None = None,
) -> Experiment:
    """Degrades `sharp` as `degrade` does, and restores it with the same `settings`."""
    report = Progress(progress)
    report(0.0, "Degrading the image")
    truth, observed = degrade(sharp, settings, noise, seed)
    noise_std = noise * _range(truth)
    if not noise_std or not np.isfinite(observed).any():
        raise ValueError(
            "τ is measured against the noise, so the experiment needs a noise above 0 and an "
            "image that is neither constant nor full of gaps."
        )
    settings = settings.of_channel(0)
    problem = make_problem(observed, settings)
    fit = choose([problem], settings, progress=report.part(0.02, 0.15))
    restored = solve(problem, fit, settings, report.part(0.15, 0.2)).image
    cubic = metrics.enlarge_cubic(observed, settings.factors, settings.sampling)

    def trial(name: str, mu: float, step: Progress) -> Row:
        solution = solve(problem, fit.with_mu(mu), settings, step)
        step(1.0, "Scoring")
        tau = math.sqrt(np.nanmean((solution.residual().astype(float) / noise_std) ** 2))
        return Row(name, float(mu), tau, score(solution.image, truth, cubic))

    mus = fit.mu * (_INSTANT_SWEEP if settings.is_closed_form else _ITERATIVE_SWEEP)
    choices = _choices(fit, settings.tau * noise_std)
    count = len(mus) + len(choices) + 1
    steps = (report.part(0.2, 1).item(index, count) for index in range(count))
    sweep = [trial("", mu, next(steps)) for mu in mus]
    rules = [trial(name, mu, next(steps)) for name, mu in choices.items()]
    isnr = np.array([row.score.isnr for row in sweep])
    refined = trial("", math.exp(parabola_minimum(np.log(mus), -isnr)), next(steps))
    best = max([refined, *sweep, *rules], key=lambda row: row.score.isnr)
    baseline = Row("cubic", math.nan, math.nan, score(cubic, truth, cubic))
    return Experiment(
        truth=truth,
        observed=observed,
        cubic=cubic,
        restored=restored,
        noise_std=noise_std,
        fit=fit,
        mu=mus,
        tau=np.array([row.tau for row in sweep]),
        whiteness=np.array([fit.with_mu(mu).whiteness for mu in mus]),
        isnr=isnr,
        ssim=np.array([row.score.ssim for row in sweep]),
        rows=(baseline, *rules, replace(best, name="best μ")),
    )


def _choices(fit: Fit, target: float) -> dict[str, float]:
    """Returns each rule's mu. As in the paper, the discrepancy rule is told the true noise."""
    choices = dict(fit.choices)
    if "discrepancy" in choices and fit.rule != "discrepancy":
        curve = fit.curve
        choices["discrepancy"] = math.exp(np.interp(-target, -curve.residual_std, np.log(curve.mu)))
    return choices | {fit.rule: fit.mu}
