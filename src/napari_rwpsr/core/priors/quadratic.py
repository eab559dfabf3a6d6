"""Tikhonov regularisation, with mu chosen by the residual whiteness principle.

`model/paper` has the algorithm. For planes and volumes alike, `choose` runs it with our guards:

1. It transforms each image (`settled_spectrum`), without any very bright objects that would
   decide W, and pools the spectra (`_pooled`).
2. It fits the noise level (`_fit`), and minimises W (`_select`, `whiteness/selection`).
3. If stripes or hum may have set that minimum, it repeats step 2 without their frequencies.
4. Under photon noise, it weights the pixels by that first result, and chooses once more.

`OwnKernels` runs the same steps under a user's `KernelPrior`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_rwpsr.core.model.paper import ForwardModel, residual_gain
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import Quadratic
from napari_rwpsr.core.model.regularisers import Penalty, Smoothness, Stencils
from napari_rwpsr.core.noise.poisson_gaussian import (
    Patches,
    PhotonNoise,
    estimate_photons,
    flat_noise,
    patches_of,
)
from napari_rwpsr.core.priors.admm import ADMM, Weighting, finish, solution_of, typical_step
from napari_rwpsr.core.priors.base import Fit, LinearFilter, Options, Prior, Sample, Solution
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.pixels import enlarge_blocks, pad_end
from napari_rwpsr.core.support.progress import SILENT, Progress
from napari_rwpsr.core.whiteness.guards import (
    bright_level,
    bright_objects,
    painted_over,
    without_patterns,
)
from napari_rwpsr.core.whiteness.selection import STRIPES, SpectralFit, apply_rules, fit_spectrum
from napari_rwpsr.core.whiteness.spectrum import Cells, Spectrum, pool

_MAX_ROUNDS = 12  # of alternating between mu and the fill of the gaps
_PATCHES, _PATCHES_FOR_PHOTONS = 512, 16384  # sampled per image, to measure the noise
_NOT_PHOTONS = (
    "The noise does not grow with brightness here, or the image is too small to tell, "
    "so it was treated as Gaussian. If you know the camera's gain, give it."
)
# When "identity" warns. Stricter limits would warn of results that are still usable.
_NOISY = 5  # the image's standard deviation, over its noise
_DARKENED = 0.15  # the share of the mean that is lost
_TOO_NOISY = (
    "This image is too noisy for the identity prior, which either keeps the noise or darkens the "
    "image. Choose another prior."
)
# Our own tests of whether a few bright objects or frequencies have set the minimum of W.
_FAR_APART = 3  # the ratio of mu with and without the outliers, above which they are left out
_TOO_MUCH_LEFT = 1.1  # a residual's rms over the noise
_BRIGHT = "A few very bright objects would have set μ for the whole image, so it suits the rest."


@dataclass(frozen=True)
class BrightObjectFit:
    """The level above which objects were left out of W, and the Fit that they would have set."""

    level: float
    fit: Fit

    def blend_into(self, fine: np.ndarray, problem: Problem, progress: Progress) -> None:
        """Fades `fine`, in place, into the result of their own Fit around the bright objects."""
        basis, (penalty, mu) = problem.model.basis, self.fit.prior.linear_filter(self.fit)
        inside = pad_end(bright_objects(problem, self.level), basis.shape)
        share = enlarge_blocks(inside.astype(fine.dtype), basis.factor)
        share = ndimage.gaussian_filter(share, 0.7 * np.array(basis.factor))
        fine += share * (Quadratic(problem, penalty).solve(mu, progress) - fine)


@dataclass(frozen=True)
class QuadraticParameters:
    penalty: Penalty
    amplitude: float  # of the power law that fits the scene, in the image's units
    weighting: Weighting | None = None
    bright: BrightObjectFit | None = None
    is_uniform: bool = True  # whether the data had no gaps, weights or open borders to iterate for

    def weighted(self, problem: Problem, progress: Progress) -> Problem:
        """Returns the problem with its weights for photon noise, if there are any."""
        if self.weighting is None:
            return problem
        return self.weighting.applied(problem, progress.part(0, 0))


class QuadraticPrior(Prior[QuadraticParameters]):
    def __init__(self, name: str, penalty: Penalty, advice: str, label: str | None = None) -> None:
        self.name, self.penalty, self.advice, self.label = name, penalty, advice, label
        self.fuses = penalty.ignores_level

    def choose(
        self, sample: Sample, options: Options, progress: Progress
    ) -> Fit[QuadraticParameters]:
        return self.choose_keeping(sample, options, 0, progress)[0]

    def choose_keeping(
        self, sample: Sample, options: Options, keep: int, progress: Progress
    ) -> tuple[Fit[QuadraticParameters], list[Problem]]:
        """Returns the Fit, and the first `keep` images for an iterative prior to tune on."""
        if options.noise == "gaussian":
            return self._pooled(sample, options, keep, progress)
        plain, kept = self._pooled(sample, options, sample.size, progress.item(0, 2))
        patches, given = [_patches(problem, options) for problem in kept], options.noise
        photons = given if isinstance(given, PhotonNoise) else estimate_photons(patches)
        if photons is None:
            unmet = (_NOT_PHOTONS,) if options.noise == "poisson" else ()
            return replace(plain, warnings=(*plain.warnings, *unmet)), kept[:keep]
        means = np.concatenate([one.mean for one in patches] + [[kept[0].scaling.offset]])
        std = math.sqrt(np.maximum(photons.gain * means + photons.intercept, 0).mean())
        unweighted = plain.parameters.penalty, plain.choices["whiteness"]
        weighting = Weighting(photons, std or plain.noise_std, *unweighted)
        weighted = [weighting.applied(problem, progress.part(0.5, 0.5)) for problem in kept]
        fit, _ = self._pooled(Sample(weighted, len(kept)), options, 0, progress.item(1, 2))
        parameters = replace(fit.parameters, weighting=weighting)
        return replace(fit, parameters=parameters, photons=photons), kept[:keep]

    def _pooled(
        self, sample: Sample, options: Options, keep: int, progress: Progress
    ) -> tuple[Fit[QuadraticParameters], list[Problem]]:
        (first,), sample = sample.head(1)
        kept, patches = list[Problem](), list[Patches]()
        bright: BrightObjectFit | None = None
        is_uniform = True

        def spectra() -> Iterator[tuple[int, Spectrum]]:
            nonlocal bright, is_uniform
            for index, problem in enumerate(sample.problems):
                step = progress.item(min(index, sample.size - 1), sample.size)
                step(0.0, "Choosing μ")
                patches.append(_patches(problem, options))
                is_uniform &= problem.is_uniform
                spectrum, own = self.settled_spectrum(problem, options, step), patches[-1:]
                level = bright_level(problem, flat_noise(own)) if self.is_local else None
                if level is not None and (dim := painted_over(problem, level)) is not None:
                    robust = self.settled_spectrum(dim, options, step.part(1, 1))
                    plain = self._fit(spectrum, problem.model, options, own)
                    other = self._fit(robust, problem.model, options, own)
                    if _far_apart(plain, other) and not other.warnings:
                        problem, spectrum = dim, robust
                        bright = bright or BrightObjectFit(level, plain)
                if len(kept) < keep:
                    kept.append(problem)
                yield problem.frame, spectrum

        fit = self._fit(pool(spectra()), first.model, options, patches)
        fit = fit if bright is None else fit.instead_of(bright.fit, _BRIGHT)
        parameters = replace(fit.parameters, bright=bright, is_uniform=is_uniform)
        return replace(fit, parameters=parameters), kept

    def settled_spectrum(self, problem: Problem, options: Options, progress: Progress) -> Spectrum:
        """Returns the spectrum of c. With gaps or weights, c and mu are found in turn."""
        spectrum = Spectrum.of(problem, Quadratic(problem, self.penalty).first_misfit())
        previous = math.inf
        for index in range(0 if problem.is_uniform else _MAX_ROUNDS):
            fit = self._fit(spectrum, problem.model, options, [_patches(problem, options)])
            if abs(math.log(fit.mu) - previous) < 0.04:
                break
            previous = math.log(fit.mu)
            step = progress.part(1 - 0.5**index, 1 - 0.5 ** (index + 1))
            quadratic = Quadratic(problem, fit.parameters.penalty)
            spectrum = Spectrum.of(problem, self._implied_misfit(quadratic, fit.mu, step))
        return spectrum

    def _implied_misfit(self, quadratic: Quadratic, mu: float, progress: Progress) -> np.ndarray:
        return quadratic.implied_misfit(mu, progress)

    def _fit(
        self, spectrum: Spectrum, model: ForwardModel, options: Options, patches: list[Patches]
    ) -> Fit[QuadraticParameters]:
        """Returns the Fit for a spectrum, without any stripes or hum that would have set mu."""

        def fit_to(spectrum: Spectrum) -> tuple[Fit[QuadraticParameters], SpectralFit]:
            # A target v adds detail of its own, so the PSF is tested only if there is none.
            spectral = fit_spectrum(spectrum, model.imaging, flat, options.noise_std, self.is_local)
            fit = self._select(spectrum, model, spectral, options)
            return replace(fit, excess_detail=spectral.excess_detail), spectral

        flat = flat_noise(patches)
        plain, spectral = fit_to(spectrum)
        # Periodic borders put their own jump on the frequency axes, which the verdict names.
        if model.imaging.periodic or not _is_suspect(plain, spectral, spectrum.observed):
            return plain
        cleared = without_patterns(spectrum)
        even = plain if cleared is None else fit_to(cleared)[0]
        return even.instead_of(plain, STRIPES) if _far_apart(plain, even) else plain

    def _select(
        self, spectrum: Spectrum, model: ForwardModel, spectral: SpectralFit, options: Options
    ) -> Fit[QuadraticParameters]:
        eta = model.quadratic(self.penalty)[1]
        bounds = spectral.bounds(self.penalty, options.most_gain)
        found = apply_rules(spectrum, eta, options.rule, spectral.noise_std, options.tau, bounds)
        parameters = QuadraticParameters(self.penalty, spectral.amplitude)
        return self.fit_from(found, self.name, parameters)

    def solve(
        self, problem: Problem, fit: Fit[QuadraticParameters], options: Options, progress: Progress
    ) -> Solution:
        problem = fit.parameters.weighted(problem, progress)
        quadratic = Quadratic(problem, fit.parameters.penalty)
        bright = None if fit.rule == "fixed" else fit.parameters.bright
        if bright is None and self.is_closed_form(options):
            image = quadratic.solve(fit.mu, progress, problem.scaling.restore)
            residual = partial(quadratic.residual, fit.mu, SILENT)
            return solution_of(problem, image, residual, quadratic.converged)
        if options.floor is None:
            fine = quadratic.solve(fit.mu, progress)
        else:
            fine = _above_floor(quadratic, fit.mu, options.floor, fit.noise_std, progress)
        if bright is not None:
            bright.blend_into(fine, problem, progress.part(1, 1))
        return finish(problem, fine, options.floor, quadratic.converged, dimmed=bright is not None)

    def linear_filter(self, fit: Fit[QuadraticParameters]) -> LinearFilter:
        return LinearFilter(fit.parameters.penalty, fit.mu)

    def is_linear(self, options: Options) -> bool:
        return options.floor is None

    def precision(self, dtype: np.dtype) -> np.dtype:
        return dtype


class Identity(QuadraticPrior):
    darkens = True

    def _select(
        self, spectrum: Spectrum, model: ForwardModel, spectral: SpectralFit, options: Options
    ) -> Fit[QuadraticParameters]:
        """Adds a warning for noisy data, which L = I cannot smooth without darkening them."""
        fit = super()._select(spectrum, model, spectral, options)
        safe = spectral.bounds(self.penalty, options.most_gain).safe
        grainy = spectral.contrast < _NOISY and fit.mu > safe
        darkened = 1 / (1 + fit.mu / math.prod(model.basis.factor)) > _DARKENED
        if (grainy or darkened) and fit.rule != "fixed":
            return replace(fit, warnings=(*fit.warnings, _TOO_NOISY))
        return fit

    def leaves_flat(self, fit: Fit[QuadraticParameters]) -> bool:
        return fit.rule != "fixed"


@dataclass(frozen=True, eq=False)
class KernelPrior:
    """The paper's general prior: the sum over kernels of ||kernel * x - v||^2.

    Parameters
    ----------
    kernels : sequence of arrays, optional
        Convolution kernels on the output grid, origin at size // 2. The default is one
        forward difference per axis, as in the "gradient" prior.
    v : sequence of arrays, optional
        One output-sized array per kernel. The default is zero.
    guide : array, optional
        An output-sized image in the input's units, in place of `v`: each v is then
        kernel * guide, which injects the guide's fine detail whether or not the scene has it.
    """

    kernels: Sequence[np.ndarray] | None = None
    v: Sequence[np.ndarray] | None = None
    guide: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("kernels", "v"):
            arrays = getattr(self, name)
            if arrays is None:
                continue
            if not checks.is_sequence(arrays) or not len(arrays):
                raise ValueError(f"The prior's {name} must be a list of one or more arrays.")
            checked = tuple(checks.finite_array(f"The prior's {name}", item) for item in arrays)
            object.__setattr__(self, name, checked)
        if self.guide is not None:
            if self.v is not None:
                raise ValueError("The prior takes v or guide, not both. Leave one out.")
            object.__setattr__(self, "guide", checks.finite_array("The prior's guide", self.guide))
        if self.kernels is not None and not any(kernel.any() for kernel in self.kernels):
            raise ValueError("The prior's kernels are all zero. Give one that is not.")


class OwnKernels(QuadraticPrior):
    """The Prior that runs a KernelPrior."""

    def __init__(self, given: KernelPrior, ndim: int) -> None:
        shapes = (np.where(np.arange(ndim) == axis, 2, 1) for axis in range(ndim))
        kernels = given.kernels or [np.array([1.0, -1.0]).reshape(shape) for shape in shapes]
        if any(kernel.ndim != ndim for kernel in kernels):
            raise ValueError(
                f"Each of the prior's kernels must have {ndim} axes, one per spatial axis. "
                "Pass them as a list, even when there is only one."
            )
        if given.v is not None and len(given.v) != len(kernels):
            raise ValueError(
                f"The prior has {len(kernels)} kernels but {len(given.v)} v. Give one each."
            )
        guide = None if given.guide is None else np.asarray(given.guide)
        super().__init__("own kernels", Stencils(kernels, given.v, guide), "")
        self._targets = (given.v or []) if guide is None else [guide]
        self.is_local = not self._targets
        self.may_reflect = all(convolution.suits_reflection(kernel) for kernel in kernels)

    def leaves_flat(self, fit: Fit[QuadraticParameters]) -> bool:
        return False

    def check(self, output_shape: tuple[int, ...]) -> None:
        for target in self._targets:
            if target.shape != output_shape:
                raise ValueError(
                    f"The prior's guide or v has shape {target.shape}. "
                    f"Resample it to the result's shape, {output_shape}."
                )


def cells_of(problem: Problem) -> Cells:
    """Returns one image's spectrum, with any gaps filled so that their edges add no detail."""
    if problem.missing is not None:
        return GRADIENT.settled_spectrum(problem, Options(), SILENT).cells()
    return Spectrum.of(problem, Quadratic(problem, GRADIENT.penalty).first_misfit()).cells()


def _far_apart(plain: Fit, other: Fit) -> bool:
    one, two = (fit.whitest or fit.choices["whiteness"] for fit in (plain, other))
    return max(one / two, two / one) > _FAR_APART


def _is_suspect(fit: Fit[QuadraticParameters], spectral: SpectralFit, pixels: int) -> bool:
    """Whether outliers may have set the whitest mu. The test spares a slow search for them."""
    if fit.departure:
        return True
    whitest = fit.with_mu(fit.choices["whiteness"])
    return not whitest.is_white(pixels) and (
        whitest.mu > spectral.bounds(fit.parameters.penalty, Options.most_gain).safe
        or whitest.residual_std > _TOO_MUCH_LEFT * spectral.least_noise
    )


def _patches(problem: Problem, options: Options) -> Patches:
    estimated = options.noise in ("poisson", "measured")
    return patches_of(problem, _PATCHES_FOR_PHOTONS if estimated else _PATCHES)


def _above_floor(
    quadratic: Quadratic, mu: float, floor: float, noise_std: float, progress: Progress
) -> np.ndarray:
    """Returns x >= floor in working units. `floor` and `noise_std` are in the image's units."""
    problem, free = quadratic.problem, quadratic.solve(mu, progress.part(0, 0.1))
    if free.min() >= problem.scaling.level(floor):
        return free
    rows, eta = problem.model.quadratic(quadratic.penalty)
    penalty, gain = rows(slice(None)), math.prod(problem.model.basis.factor)
    # ADMM's penalty is the geometric mean of the data term's curvature and the regulariser's at
    # the cut-off frequency, which speeds convergence.
    resolved = (1 - float(residual_gain(eta, mu).mean())) / gain
    handover = float(np.quantile(penalty, min(max(resolved, 0.01), 1)))
    admm = ADMM(problem, free, penalty, floor, math.sqrt(mu / gain * handover))
    size = typical_step(problem, free, noise_std) / problem.scaling.scale or 1.0
    start, zero = quadratic.start, partial(np.zeros, penalty.shape, quadratic.misfit.dtype)
    report = partial(progress.part(0.1, 1), step="Keeping the result above the floor")
    return admm.converge(lambda _: zero() if start is None else start.copy(), mu, size, report)


GRADIENT = QuadraticPrior(
    "gradient",
    Smoothness(1),
    "The published method, for a first look and huge data.",
    "Instant (the paper's)",
)
LAPLACIAN = QuadraticPrior("laplacian", Smoothness(2), "For comparisons with other work.")
IDENTITY = Identity("identity", Smoothness(0), "For comparisons: it pulls values towards zero.")
