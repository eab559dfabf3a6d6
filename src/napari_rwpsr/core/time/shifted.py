"""The paper's problem with one data term for each shifted frame, and its choice of mu.

    x(mu) = argmin mu / 2 sum_k ||S T_k K x - b_k||^2_(w_k) + 1 / 2 ||L x||^2

T_k is frame k's shift, and w_k weighs its pixels. A shift only turns the phase of each frequency,
so with even weights the problem falls apart into one small system for each group of frequencies
that alias together. That closed form preconditions conjugate gradients for uneven weights and
unknown borders. The frames enter through sums alone, so none has to be kept.

In the eigenvectors of each group the residual is -c / (1 + mu eta), as for one image, and
`model/paper` scores it. Whatever no scene could explain has an eta of zero.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from napari_rwpsr.core.model import paper
from napari_rwpsr.core.model.basis import along
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.paper import Bins, power
from napari_rwpsr.core.model.regularisers import laplacian_response
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.selection import Curve, Selection

# Aliases that the blur passes less than this are not solved for, nor more than this many along an
# axis. Each one more costs time, and holds less.
_FAINTEST, _MOST_ALIASES = 0.03, 4
_TOLERANCE = 1e-3  # of conjugate gradients, relative to the start
_JUDGED = 2**14  # frequencies of the scene that mu is chosen on; fewer would let chance move it
_LOWEST = 0.15  # cycles per pixel. Below it mu hardly acts, and real frames differ the most.
# By the regulariser's order, the exponent of `paper.score`. The second is as in `priors/adaptive`.
# Order 1 expects more detail than most scenes hold, so its standardised residual errs sharp.
_ORDERS, _EXPONENTS = (1.0, 1.5), (0.7, 0.58)


Solver = Callable[[np.ndarray, np.ndarray | float], np.ndarray]
"""Gives the spectrum of x(mu), from those of a start and of the regulariser's target."""


class Law(NamedTuple):
    """The regulariser L'L = (-Laplacian)^order on the output grid, and the weight of the data."""

    order: float
    mu: float


def aliases_of(imaging: Imaging) -> tuple[int, ...]:
    """Returns how many times a frame's own band of frequencies is solved for, along each axis."""
    counts = []
    for profile, f in zip(convolution.marginals(imaging.kernel), imaging.factors, strict=True):
        omega = np.linspace(0, np.pi, 16 * f + 1)
        passed = abs(convolution.response(profile, [omega]) * _pixel(imaging, omega, f))
        needed = math.ceil(np.flatnonzero(passed > _FAINTEST)[-1] / 16)
        counts.append(min(max(needed, 2), f, _MOST_ALIASES))
    return tuple(counts)


def _pixel(imaging: Imaging, omega: np.ndarray, factor: int) -> np.ndarray:
    return convolution.block_response(omega, factor if imaging.grid.sampling == "area" else 1)


class Band:
    """The frequencies of a periodic scene of `shape` input pixels, which ascend along each axis.

    A spectrum holds their Fourier coefficients, with the first pixel's centre as the origin.
    """

    def __init__(self, shape: tuple[int, ...], imaging: Imaging) -> None:
        self.shape, self.imaging, self.aliases = shape, imaging, aliases_of(imaging)
        self._sides = list(zip(self.aliases, shape, strict=True))
        self.cycles = [np.arange(a * n) - a * n // 2 for a, n in self._sides]
        self.frequency = [self._along(m / shape[at], at) for at, m in enumerate(self.cycles)]
        self._omega = [
            2 * np.pi * m / (n * f)
            for m, n, f in zip(self.cycles, shape, imaging.factors, strict=True)
        ]
        self.blur = self.transfer(imaging)
        laplacian = [self._along(laplacian_response(w), at) for at, w in enumerate(self._omega)]
        self._laplacian = reduce(np.add, laplacian)

    def _along(self, vector: np.ndarray, axis: int) -> np.ndarray:
        kind = np.complex64 if np.iscomplexobj(vector) else np.float32
        return along(vector, axis, len(self.shape)).astype(kind)

    def transfer(self, imaging: Imaging) -> np.ndarray:
        """Returns the spectrum of the PSF together with the pixel's area."""
        pixel = [_pixel(imaging, w, f) for w, f in zip(self._omega, imaging.factors, strict=True)]
        return convolution.response(imaging.kernel, self._omega, dtype=np.float32, weights=pixel)

    def roughness(self, order: float) -> np.ndarray:
        """Returns the diagonal of L'L, for sums over the output pixels of one input pixel."""
        return self._laplacian ** np.float32(order) * math.prod(self.imaging.factors)

    def _turn(self, cycles: np.ndarray, axis: int, shift: float) -> np.ndarray:
        return self._along(np.exp(2j * np.pi * shift / self.shape[axis] * cycles), axis)

    def sampled(self, spectrum: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Returns the scene's values at each pixel plus `shift`."""
        for axis, (cycles, (a, n)) in enumerate(zip(self.cycles, self._sides, strict=True)):
            parts = np.split(spectrum * self._turn(cycles, axis, shift[axis]), a, axis)
            spectrum = np.roll(reduce(np.add, parts), cycles[0] % n, axis)
        return fft.ifftn(spectrum, norm="forward").real

    def spectrum(self, image: np.ndarray) -> np.ndarray:
        """Returns the transform of an image on the input's pixels, padded with zeros."""
        return fft.fftn(image, self.shape, norm="forward")

    def spread(
        self, spectrum: np.ndarray, shift: np.ndarray, cycles: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Returns the adjoint of `sampled` for an image's `spectrum`, at our or other `cycles`."""
        for axis, own in reversed(list(enumerate(cycles or self.cycles))):
            spectrum = spectrum.take(own % self.shape[axis], axis)
            spectrum *= self._turn(own, axis, -shift[axis])
        return spectrum

    def interpolated(self, image: np.ndarray) -> np.ndarray:
        """Returns the spectrum of the smoothest scene that has these values at the pixels."""
        own = reduce(np.multiply, ((nu >= -0.5) & (nu < 0.5) for nu in self.frequency))
        return self.spread(self.spectrum(image), np.zeros(len(self.shape))) * own

    def image(self, spectrum: np.ndarray) -> np.ndarray:
        """Returns the scene on the output grid."""
        for axis, (cycles, f) in enumerate(zip(self.cycles, self.imaging.factors, strict=True)):
            length = f * self.shape[axis]
            spectrum = spectrum * self._turn(cycles, axis, self._origin(f))
            spectrum = fft.ifft(spectrum, length, axis, "forward")
            spectrum *= self._turn(np.arange(length), axis, cycles[0] / f)
        return spectrum.real.copy()

    def of_image(self, image: np.ndarray) -> np.ndarray:
        """Returns the part of an image on the output grid that lies in the band."""
        spectrum, factors = fft.fftn(image, norm="forward"), self.imaging.factors
        for axis, (cycles, f) in enumerate(zip(self.cycles, factors, strict=True)):
            spectrum = spectrum.take(cycles, axis) * self._turn(cycles, axis, -self._origin(f))
        return spectrum

    def _origin(self, factor: int) -> float:
        """Returns where the first output pixel's centre lies."""
        return (1 - factor) / (2 * factor) if self.imaging.grid.sampling == "area" else 0.0

    def grouped(self, spectrum: np.ndarray) -> np.ndarray:
        """Returns a spectrum as (groups, aliases)."""
        split = spectrum.reshape(np.ravel(self._sides))
        order = (*range(1, split.ndim, 2), *range(0, split.ndim, 2))
        return split.transpose(order).reshape(math.prod(self.shape), -1)

    def ungrouped(self, groups: np.ndarray) -> np.ndarray:
        order = [at for axis in range(len(self.shape)) for at in (len(self.shape) + axis, axis)]
        return groups.reshape(*self.shape, *self.aliases).transpose(order).reshape(self.blur.shape)


def mixing(shifts: np.ndarray, shares: np.ndarray, aliases: Sequence[int]) -> np.ndarray:
    """Returns how frames at these shifts (frames, axes) tie each alias to each other one."""
    phases = np.exp(2j * np.pi * shifts @ np.reshape(np.indices(aliases), (len(aliases), -1)))
    return (phases.conj().T * shares) @ phases


class Sums:
    """All that the problem needs of its frames. Each is added as its difference from `blurred`."""

    def __init__(self, band: Band, blurred: np.ndarray) -> None:
        self.band, self.blurred = band, blurred
        # The weights tie any two frequencies by their difference, which spans twice the band.
        self._twice = tuple(2 * n for n in blurred.shape)
        self._differences = [fft.ifftshift(np.arange(n) - n // 2) for n in self._twice]
        self._differences[-1] = np.arange(blurred.shape[-1] + 1)
        self._density = np.zeros(tuple(map(len, self._differences)), np.complex64)
        self._pull, self._energy = np.zeros_like(blurred), np.zeros(band.shape)
        self._shifts, self._totals = list[np.ndarray](), list[float]()
        self.count: np.ndarray = np.zeros((), np.float32)  # the sum of the weights at each pixel

    def add(self, difference: np.ndarray, weights: np.ndarray, shift: np.ndarray) -> None:
        """Adds a frame, whose pixel p lies at p + `shift` in the scene."""
        band, total = self.band, float(weights.sum())
        if total < 1:
            return
        spectrum = band.spectrum(weights * difference)
        self._pull += band.spread(spectrum, shift)
        self._density += band.spread(band.spectrum(weights), shift, self._differences)
        self._energy += power(spectrum) / total
        self._shifts.append(shift)
        self._totals.append(total)
        self.count = self.count + weights

    def _mixing(self) -> tuple[np.ndarray, int]:
        """Returns `mixing` as if each frame's weights were even, and how many pixels were seen."""
        seen = int(np.count_nonzero(self.count))
        shifts = np.reshape(self._shifts, (-1, len(self.band.shape)))
        return mixing(shifts, np.divide(self._totals, seen), self.band.aliases), seen

    def solver(self, law: Law, progress: Progress, steps: int) -> Solver:
        """Returns what solves the problem with L (x - target) in place of L x."""
        band, blur = self.band, self.band.blur
        if not self._totals:
            return lambda start, target: start
        damping = band.roughness(law.order) / np.float32(np.clip(law.mu, 1e-20, 1e20))
        density = fft.irfftn(self._density, self._twice, norm="forward")

        def weighted(spectrum: np.ndarray) -> np.ndarray:
            for axis, n in enumerate(self._twice):
                spectrum = fft.ifft(spectrum, n, axis)
            spectrum *= density
            for axis, n in reversed(list(enumerate(blur.shape))):
                spectrum = np.split(fft.fft(spectrum, None, axis, overwrite_x=True), [n], axis)[0]
            return blur.conj() * spectrum

        def normal(flat: np.ndarray) -> np.ndarray:
            progress(0.5, "Fusing the frames")
            x = flat.reshape(blur.shape)
            return weighted(blur * x) + damping * x

        groups, diagonal = band.grouped(blur), np.arange(math.prod(band.aliases))
        systems = groups.conj()[:, :, None] * groups[:, None] * self._mixing()[0]
        systems[:, diagonal, diagonal] *= 1 + 1e-6
        systems[:, diagonal, diagonal] += band.grouped(damping)
        inverses = np.linalg.inv(systems).astype(np.complex64)

        def closed_form(flat: np.ndarray) -> np.ndarray:
            return band.ungrouped(np.einsum("gij,gj->gi", inverses, band.grouped(flat)))

        system, inverse = (
            LinearOperator((blur.size,) * 2, one, dtype=np.complex64)
            for one in (normal, closed_form)
        )

        def solve(start: np.ndarray, target: np.ndarray | float) -> np.ndarray:
            slope = blur.conj() * self._pull + weighted(self.blurred - blur * start)
            slope -= damping * (start - target)
            step = cg(system, slope.ravel(), rtol=_TOLERANCE, maxiter=steps, M=inverse)[0]
            return start + step.reshape(blur.shape)

        return solve

    def misfit(self, parts: int) -> "Misfit":
        """Returns the data at a sample of the groups, as one of this many `parts`."""
        band, (mixed, seen) = self.band, self._mixing()
        lowest = [nu.ravel()[:n] for nu, n in zip(band.frequency, band.shape, strict=True)]
        lowest = [nu - nu.round() for nu in lowest]
        radius = reduce(np.add.outer, map(np.square, lowest)) ** 0.5
        is_judged = (radius > _LOWEST) & (lowest[-1] >= 0)  # the other half mirrors these
        chosen = np.random.default_rng(0).permutation(np.flatnonzero(is_judged))
        chosen = chosen[: _JUDGED // (parts * len(mixed))]
        strengths, vectors = np.linalg.eigh(mixed)
        kept = strengths > 1e-4 * strengths[-1]
        roots, vectors = np.sqrt(strengths[kept]), vectors[:, kept].conj()
        unit = math.prod(band.shape) / math.sqrt(max(seen, 1))  # to the noise of one pixel
        pulled = unit * band.grouped(self._pull)[chosen] @ vectors / roots
        values = pulled + unit * band.grouped(self.blurred)[chosen] @ vectors * roots
        energy = band.grouped(band.spread(self._energy + 0j, np.zeros(len(lowest))).real)
        rest = unit**2 * seen * energy[chosen, 0].sum() - power(pulled).sum()
        spare = len(chosen) * (len(self._totals) - len(roots))
        return Misfit(band, chosen, (vectors * roots).T, values, max(rest, 0), spare)


class Misfit(NamedTuple):
    """The frames' coefficients at some groups of aliases, in axes that leave their noise white."""

    band: Band
    chosen: np.ndarray  # the groups
    seen: np.ndarray  # (axes, aliases): how much of each alias lies along each of those axes
    values: np.ndarray  # (groups, axes)
    rest: float  # the energy along all other axes, where no scene reaches
    spare: int  # their number

    def diagonalised(self, imaging: Imaging, order: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns eta and |c|^2 under this blur and regulariser."""
        band = self.band
        passed, rough = (
            band.grouped(one)[self.chosen]
            for one in (power(band.transfer(imaging)), band.roughness(order))
        )
        eta, vectors = np.linalg.eigh(self.seen * (passed / rough)[:, None] @ self.seen.conj().T)
        return eta.ravel(), power(np.einsum("gij,gi->gj", vectors.conj(), self.values)).ravel()


def pooled(misfits: Sequence[Misfit], imaging: Imaging, order: float) -> Bins:
    """Returns the residual's power in bands of like eta, from which `paper.score` gives W(mu).

    Within a band it counts as even. Real frames have peaks in their spectra that no mu changes, and
    among many frames those would hide the minimum.
    """
    eta, energy = np.hstack([one.diagonalised(imaging, order) for one in misfits])
    rung = np.round(2 * np.log(np.maximum(eta, 1e-13)))
    _, where, count = np.unique(rung, return_inverse=True, return_counts=True)
    sums = [np.bincount(where, eta.clip(1e-13)) / count, count, np.bincount(where, energy)]
    if spare := sum(one.spare for one in misfits):
        sums = list(map(np.append, sums, (0, spare, sum(one.rest for one in misfits))))
    return Bins(sums[0], sums[1], sums[2], sums[2] ** 2 / (sums[1] + 1))


def likeliest(bins: Bins) -> tuple[float, float]:
    """Returns Wiener's mu, and how far from flat it leaves the standardised residual's spectrum.

    That is the log of its mean over its geometric mean, up to a constant, for each frequency that
    the scene reaches. Unlike W, it does not depend on the bands, so it can compare two blurs.
    """
    mu = np.geomspace(*paper.mu_range(bins.eta), 4 * paper.CURVE_POINTS)
    gain, count = 1 / (1 + np.outer(mu, bins.eta)), bins.count.sum()
    deviance = count * np.log(gain @ bins.second + 1e-30) - np.log(gain) @ bins.count
    return float(mu[deviance.argmin()]), deviance.min() / max(bins.count[bins.eta > 0].sum(), 1)


def select(
    bins: Bins, order: float, unit: float = 1.0, noise_std: float | None = None, tau: float = 1.0
) -> Selection:
    """Returns the curve and each rule's mu. `unit` is that of the scene, in the image's units."""
    mu, count = np.geomspace(*paper.mu_range(bins.eta), paper.CURVE_POINTS), bins.count.sum()
    score = partial(paper.score, bins, exponent=float(np.interp(order, _ORDERS, _EXPONENTS)))
    whiteness, energy, gcv = score(mu)
    # Far beyond Wiener's mu, W can fall again: the fit then hides a fault of the model.
    wiener = likeliest(bins)[0]
    safe = mu <= max(wiener, mu[2])
    whitest = paper.minimise(lambda trial: score(trial).whiteness, mu[safe], whiteness[safe]).mu
    noise_std = noise_std or unit * math.sqrt(bins.second @ (1 / (1 + wiener * bins.eta)) / count)
    target = count * (tau * noise_std / unit) ** 2
    choices = {
        "whiteness": whitest,
        "discrepancy": paper.match_energy(bins, mu, energy, target).mu,
        "gcv": paper.minimise(lambda trial: score(trial).gcv, mu, gcv).mu,
    }
    curve = Curve(mu, whiteness, unit * np.sqrt(energy / count))
    return Selection(
        mu=whitest, rule="whiteness", noise_std=noise_std, curve=curve, choices=choices
    )
