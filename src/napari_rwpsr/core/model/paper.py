"""The paper's algorithm: Tikhonov super-resolution, with mu chosen by residual whiteness.

    x(mu) = argmin mu / 2 ||A x - b||^2 + 1 / 2 ||L x - v||^2        mu = argmin W(mu)

It is that of Pragliola, Calatroni, Lanza and Sgallari (SSVM 2021). b is the image, and A = S K
convolves with the PSF on the output grid, and then samples by block averages or at points. With
P = (L'L)^-1, x0 = P L'v and the "misfit" c = b - A x0:

1. eta = A P A' is diagonal in the transform of the input grid (`ForwardModel`). At frequency k it
   is the sum of |A(j)|^2 / |L(j)|^2 over the output frequencies j that alias onto k.
2. The residual's transform is r = -c / (1 + mu eta). So the energy of its normalised
   autocorrelation, W = N sum |r|^4 / (k (sum |r|^2)^2), is a sum over N frequencies (`score`). The
   kurtosis k of white noise's coefficients scales it to 1 for such noise. `minimise` finds mu.
3. x(mu) = x0 + P A' c / (1 / mu + eta) (`closed_form`). This is the Woodbury form of Zhao et al.
   (IEEE Trans. Image Process. 25, 2016), rearranged so that nothing cancels at frequency zero: it
   holds in float32, and keeps the mean.

W errs smooth, because even the ideal residual is not quite white. Two other rules read the same
sums. The discrepancy principle (Morozov, Soviet Math. Dokl. 7, 1966) makes the residual's rms tau
times the noise level, and is only as good as that. Generalised cross-validation (Golub, Heath and
Wahba, Technometrics 21, 1979) minimises sum |r|^2 / (sum 1 / (1 + mu eta))^2, and runs too high
where there is little white noise.

Our guards lie outside this file: on mu in `whiteness/selection`, and for gaps in `quadratic`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from napari_rwpsr.core.model.basis import Basis, Rows, Touch, along, take_rows
from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.regularisers import Penalty
from napari_rwpsr.core.psf import convolution

CURVE_POINTS = 97  # values of mu on a curve, evenly spaced in log mu
_FREE_ABOVE = 1e22  # an eta this large marks a frequency that the prior leaves free
_DEAD_BELOW = 1e-12  # and one this small, a frequency that the blur has erased


# Step 1: A in the transform's basis, and eta


class ForwardModel:
    """Blur and sampling for images of one shape. Frames and threads may share it.

    Where reflection has no closed form, the image sits in the corner of a larger periodic
    grid whose other pixels count as missing. These are the unknown boundaries of Almeida and
    Figueiredo (IEEE Trans. Image Process. 22, 2013).
    """

    def __init__(self, shape: tuple[int, ...], imaging: Imaging, dtype: np.dtype) -> None:
        self.shape = shape
        self.imaging = imaging
        self.dtype = np.dtype(dtype)
        periodic = imaging.periodic or imaging.extended
        self.basis = Basis(imaging.working_shape(shape), imaging.factors, periodic)
        self.crop = tuple(slice(n) for n in shape)
        self.fine_crop = tuple(slice(n * f) for n, f in zip(shape, imaging.factors, strict=True))
        self._last_quadratic: tuple[Penalty, Rows, np.ndarray] | None = None

    @cached_property
    def transfer(self) -> tuple[np.ndarray, np.ndarray]:
        """A's transfer function as two factors. Only the first varies along the first axis."""
        basis, area = self.basis, self.imaging.grid.sampling == "area"
        sampling = [
            basis.sampling_phase(axis, area)
            * convolution.block_response(basis.omega[axis], f if area else 1)
            / math.sqrt(f)
            for axis, f in enumerate(basis.factor)
        ]
        real, epsilon = not basis.periodic, float(np.finfo(self.dtype).eps)
        taps = convolution.separate(self.imaging.kernel, 16 * epsilon)
        if taps is None:
            lead = convolution.response(
                self.imaging.kernel, basis.omega, symmetric=real, dtype=self.dtype, weights=sampling
            )
            return lead, np.ones((), lead.dtype)
        parts = []
        for axis, vector in enumerate(taps):
            part = convolution.response(vector, [basis.omega[axis]], symmetric=real)
            part = part * sampling[axis]
            part[np.abs(part) < 1e-15] = 0  # rounding must not pass for a response
            kind = self.dtype if real else np.result_type(self.dtype, np.complex64)
            parts.append(along(part, axis, basis.ndim).astype(kind))
        return parts[0], reduce(np.multiply, parts[1:], np.ones((), parts[0].dtype))

    def quadratic(self, penalty: Penalty) -> tuple[Rows, np.ndarray]:
        """Returns the diagonal of L'L and eta, which are cached for the last regulariser."""
        last = self._last_quadratic
        if last is None or last[0] != penalty:
            diagonal = penalty.diagonal(self.basis, self.dtype)
            self._last_quadratic = last = (penalty, diagonal, self.eta(diagonal))
        return last[1:]

    def eta(self, diagonal: Rows) -> np.ndarray:
        """Returns the diagonal of A (L'L)^-1 A', with one value per coarse frequency."""
        lead, rest = self.transfer

        def term(rows: slice) -> np.ndarray:
            passed, penalty = power(take_rows(lead, rows)), diagonal(rows)
            return np.divide(passed, penalty, out=passed if passed.shape == penalty.shape else None)

        return self.basis.fold(term, power(rest), self.dtype)

    def apply(self, fine: np.ndarray) -> np.ndarray:
        """Returns the coarse spectrum of A x, given the fine spectrum of x."""
        lead, rest = self.transfer
        return self.basis.fold(lambda rows: take_rows(lead, rows) * fine[rows], rest, lead.dtype)


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


# Step 2: W(mu), and its minimum


@dataclass(frozen=True)
class Bins:
    """Sums of |c|^2 and |c|^4 over frequencies of equal eta, which is all that W depends on."""

    eta: np.ndarray
    count: np.ndarray
    second: np.ndarray
    fourth: np.ndarray  # scaled so that white noise scores 1


class Choice(NamedTuple):
    mu: float
    at_end: int = 0  # -1 or 1 where the rule ran to the low or the high end of the range


class Scores(NamedTuple):
    """The criteria, each with one value per mu."""

    whiteness: np.ndarray
    energy: np.ndarray  # of the residual
    gcv: np.ndarray


def mu_range(eta: np.ndarray) -> tuple[float, float]:
    """Returns the ends of the scan, from smoothing every frequency away to fitting every one."""
    finite = eta[(eta < _FREE_ABOVE) & (eta > _DEAD_BELOW)]
    if not finite.size:
        return 1e-2, 1e2
    return 0.03 / float(finite.max()), 100 / float(finite.min())


def score(bins: Bins, mu: np.ndarray, exponent: float = 1.0) -> Scores:
    """Returns every rule's criterion at each mu. W is 1 for white noise, and for no residual.

    W is that of c / (1 + mu eta)^exponent. An exponent of 1 gives the residual itself, and 1 / 2
    the standardised residual, which unlike the first is white at the ideal mu.
    """
    gain = 1 / (1 + np.multiply.outer(mu, bins.eta))

    def total(factor: np.ndarray, moment: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", factor, moment)  # BLAS would wake threads of its own

    energy = total(gain * gain, bins.second)
    judged = gain ** (2 * exponent)
    fourth, squared = total(judged * judged, bins.fourth), total(judged, bins.second) ** 2
    ratio = np.divide(fourth, squared, out=np.zeros_like(squared), where=squared > 0)
    whiteness = np.where(ratio > 0, bins.count.sum() * ratio, 1.0)
    return Scores(whiteness, energy, energy / total(gain, bins.count) ** 2)


def minimise(
    criterion: Callable[[np.ndarray], np.ndarray], mu: np.ndarray, scan: np.ndarray
) -> Choice:
    """Returns the minimum near the lowest point of `scan`, since W can have several minima."""
    best = int(np.argmin(scan))
    if best in (0, len(mu) - 1):
        return Choice(float(mu[best]), 1 if best else -1)
    fine = np.linspace(np.log(mu[best - 1]), np.log(mu[best + 1]), 13)
    return Choice(float(np.exp(parabola_minimum(fine, criterion(np.exp(fine))))))


def parabola_minimum(position: np.ndarray, values: np.ndarray) -> float:
    """Returns the vertex of the parabola through the lowest of evenly spaced samples."""
    best = int(np.argmin(values))
    if best in (0, len(values) - 1):
        return float(position[best])
    left, middle, right = values[best - 1 : best + 2]
    bend = left - 2 * middle + right
    step = (left - right) / (2 * bend) if bend > 0 else 0.0
    return float(position[best] + step * (position[1] - position[0]))


# Step 3: x(mu)


def inverse_mu(mu: float) -> float:
    """Returns 1 / mu, limited to what float32 can add to eta."""
    return 1 / min(max(mu, 1e-25), 1e25)


def closed_form(
    model: ForwardModel,
    start: np.ndarray | None,
    misfit: np.ndarray,
    mu: float,
    diagonal: Rows,
    eta: np.ndarray,
    then: Touch = np.asarray,
) -> np.ndarray:
    """Returns the image x0 + P A' (c / (1 / mu + eta)) on the fine grid.

    `start` is the spectrum of x0, or None for zero, and is destroyed. `misfit` is that of
    c = b - A x0.
    """
    lead, rest = model.transfer
    fine = np.empty(model.basis.spectrum_shape, lead.dtype) if start is None else start
    damping = inverse_mu(mu)

    def emit(rows: slice, block: np.ndarray) -> None:
        adjoint = take_rows(lead, rows).conj()
        update = np.multiply(block, adjoint, out=fine[rows] if start is None else None)
        update /= diagonal(rows)
        if start is not None:
            fine[rows] += update
        model.basis.invert_rows(fine[rows])  # while they are in cache

    model.basis.spread(lambda rows: misfit[rows] / (eta[rows] + damping), rest.conj(), emit)
    return model.basis.finish_inverse(fine, then)


def residual_gain(eta: np.ndarray, mu: float) -> np.ndarray:
    """Returns 1 / (1 + mu eta), the share of each frequency of c that stays in the residual."""
    damping = inverse_mu(mu)
    return damping / (eta + damping)


# The discrepancy principle, which the paper compares with


def match_energy(bins: Bins, mu: np.ndarray, scan: np.ndarray, target: float) -> Choice:
    """Returns the mu whose residual has the `target` energy. `scan` is the energy at each `mu`."""
    if target >= scan[0]:
        return Choice(float(mu[0]), -1)
    if target <= scan[-1]:
        return Choice(float(mu[-1]), 1)
    after = int(np.argmax(scan < target))
    fine = np.geomspace(mu[after - 1], mu[after], 17)
    energy = score(bins, fine).energy
    return Choice(float(np.exp(np.interp(-np.log(target), -np.log(energy), np.log(fine)))))
