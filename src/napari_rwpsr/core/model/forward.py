"""The forward model b = A x + noise, with A = S K, and the closed-form Tikhonov solution.

K convolves with the PSF on the output grid, and S samples by block averages or at points. With
P = (L'L)^-1 for the regulariser L, eta = A P A' is diagonal in the transform of the input grid:

    eta(k) = sum of |A(j)|^2 / |L(j)|^2 over the output frequencies j that alias onto k
    x(mu) = x0 + P A' c / (1 / mu + eta),    x0 = P L'v,    c = b - A x0

This is the Woodbury form of Zhao et al. (IEEE Trans. Image Process. 25, 2016), rearranged so that
nothing cancels at frequency zero: it holds in float32, and keeps the mean.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import fft

from napari_rwpsr.core.model.basis import Basis, CosineBasis, FourierBasis, Touch, along, take_rows
from napari_rwpsr.core.model.regularisers import Diagonal, Penalty
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid, Layer

# The axial Gaussian window of `Imaging.in_focus`. A wider one removes more haze, and rings.
_CORE_SIGMA = 2.5  # its sigma, in axial FWHM of the PSF
_MOST_CORE_SHARE = 0.25  # of the stack's depth, or mirror images would outweigh the core
# Input pixels of padding between opposite borders, beyond the PSF's reach; in planes, a range. In
# volumes, 10 was too few for tiles to match the whole image to 0.1 %.
_SEPARATION, _SEPARATION_IN_VOLUMES = (16, 40), 12


@dataclass(frozen=True, eq=False)
class Imaging:
    """Holds the PSF, the sampling and the boundary condition, for images of any shape."""

    kernel: np.ndarray  # K, on the output grid
    grid: Grid  # S
    periodic: bool = False
    may_reflect: bool = True  # False if the DCT does not diagonalise the regulariser
    # Kernels of a depth-variant PSF. Only `OpenBoundaryModel` uses them.
    layers: tuple[Layer, ...] = ()
    scene_shape: tuple[int, ...] | None = None  # overrides `OpenBoundaryModel`'s padded shape
    # Where the data were filtered to whiten their noise: the optics alone, and that filter.
    unfiltered: "Imaging | None" = None
    filter: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def factors(self) -> tuple[int, ...]:
        return self.grid.factor

    @cached_property
    def blur_width(self) -> list[float]:
        """The approximate FWHM per axis in input pixels, with 0.8 in quadrature for the pixel."""
        widths = convolution.equivalent_widths(self.kernel)
        return [math.hypot(w / f, 0.8) for w, f in zip(widths, self.factors, strict=True)]

    @cached_property
    def blur_reach(self) -> list[int]:
        """The radius per axis, in input pixels, that holds 99.9 % of the PSF."""
        reaches = zip(convolution.extent(self.kernel), self.factors, strict=True)
        return [math.ceil(reach / f) for reach, f in reaches]

    @cached_property
    def haze(self) -> float:
        return self.light_beyond(3)

    def light_beyond(self, widths: float) -> float:
        """Returns the share of the PSF outside a box of radius `widths` times `blur_width`."""
        radii = widths * np.multiply(self.blur_width, self.factors)
        sides = zip(self.kernel.shape, radii, strict=True)
        core = np.ix_(*(np.abs(convolution.offsets(n)) <= radius for n, radius in sides))
        return float(np.clip(1 - self.kernel[core].sum(), 0, 0.99))

    @cached_property
    def is_widefield_volume(self) -> bool:
        """Whether light out of focus spreads but does not fade, so that no plane is dark."""
        if self.kernel.ndim != 3:
            return False
        planes = self.kernel.sum((1, 2))
        return bool((planes > planes.max() / 2).sum() > 2.5 * self.blur_width[0] * self.factors[0])

    def filtered(self, change: Callable[[np.ndarray], np.ndarray]) -> "Imaging":
        """Returns a copy with the whitening filter `change` applied to every kernel."""
        layers = tuple(Layer(plane, change(kernel)) for plane, kernel in self.layers)
        kernel = change(self.kernel)
        return replace(self, kernel=kernel, layers=layers, unfiltered=self, filter=change)

    def from_plane(self, first: int) -> "Imaging":
        """Returns the model of a crop that begins at plane `first`. A crop is never periodic."""
        layers = tuple(Layer(plane - first, kernel) for plane, kernel in self.layers)
        return replace(self, periodic=False, layers=layers)

    def symmetrised(self) -> "Imaging":
        if convolution.is_symmetric(self.kernel):
            return self
        kernel = convolution.centred(self.kernel)
        for axis in range(kernel.ndim):
            kernel = (kernel + np.flip(kernel, axis)) / 2
        return replace(self, kernel=kernel)

    def in_focus(self, planes: int) -> "Imaging":
        """Returns a copy with a widefield PSF windowed to its core, for a stack of `planes`."""
        if self.unfiltered is not None:
            return self.unfiltered.in_focus(planes).filtered(self.filter)
        kernel = convolution.centred(self.symmetrised().kernel)
        sigma = min(_CORE_SIGMA * self.blur_width[0], planes * _MOST_CORE_SHARE) * self.factors[0]
        depth = convolution.offsets(len(kernel)) / sigma
        kernel = kernel * np.exp(-(depth**2) / 2)[:, np.newaxis, np.newaxis]
        kernel = kernel[np.abs(depth) < 4]
        return replace(self, kernel=kernel / kernel.sum())

    def sectioned(self) -> "Imaging":
        """Returns a copy with the PSF squared: that of a confocal with a closed pinhole."""
        if self.unfiltered is not None:
            return self.unfiltered.sectioned().filtered(self.filter)
        kernel = np.maximum(convolution.centred(self.kernel), 0) ** 2
        reaches = zip(kernel.shape, convolution.extent(kernel), strict=True)
        kernel = kernel[tuple(slice(n // 2 - reach, n // 2 + reach + 1) for n, reach in reaches)]
        return replace(self, kernel=kernel / kernel.sum(), layers=())

    @cached_property
    def extended(self) -> bool:
        """Whether the grid needs padding, as the borders neither wrap nor suit the cosine basis."""
        if self.periodic:
            return False
        off_centre = self.grid.sampling == "point" and max(self.factors) > 1
        return off_centre or not (self.may_reflect and convolution.is_symmetric(self.kernel))

    def working_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the shape of the solver's coarse grid: `shape`, padded if `extended`."""
        if not self.extended:
            return shape
        # Faint tails and the noise of a measured blur carry little energy, and may overlap.
        cores = np.ceil(np.divide(convolution.extent(self.kernel**2, 0.99), self.factors))
        if len(shape) > 2:  # padding costs far more in a volume
            padding = 2 * cores + _SEPARATION_IN_VOLUMES
        else:
            padding = 2 * np.minimum(self.blur_reach, 2 * cores + 2)
            padding += np.clip(np.array(shape) // 4, *_SEPARATION)
        return tuple(fft.next_fast_len(int(n), True) for n in shape + padding)


def inverse_mu(mu: float) -> float:
    """Returns 1 / mu, limited to what float32 can add to eta."""
    return 1 / min(max(mu, 1e-25), 1e25)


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
        kind = FourierBasis if imaging.periodic or imaging.extended else CosineBasis
        self.basis: Basis = kind(imaging.working_shape(shape), imaging.factors)
        self.crop = tuple(slice(n) for n in shape)
        self.fine_crop = tuple(slice(n * f) for n, f in zip(shape, imaging.factors, strict=True))
        self._last_quadratic: tuple[Penalty, Diagonal, np.ndarray] | None = None

    @cached_property
    def _transfer(self) -> tuple[np.ndarray, np.ndarray]:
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

    def quadratic(self, penalty: Penalty) -> tuple[Diagonal, np.ndarray]:
        """Returns the diagonal of L'L and eta, which are cached for the last regulariser."""
        last = self._last_quadratic
        if last is None or last[0] != penalty:
            diagonal = penalty.diagonal(self.basis, self.dtype)
            self._last_quadratic = last = (penalty, diagonal, self.eta(diagonal))
        return last[1:]

    def eta(self, diagonal: Diagonal) -> np.ndarray:
        """Returns the diagonal of A (L'L)^-1 A', with one value per coarse frequency."""
        lead, rest = self._transfer

        def term(rows: slice) -> np.ndarray:
            passed, penalty = power(take_rows(lead, rows)), diagonal(rows)
            return np.divide(passed, penalty, out=passed if passed.shape == penalty.shape else None)

        return self.basis.fold(term, power(rest), self.dtype)

    def apply(self, fine: np.ndarray) -> np.ndarray:
        """Returns the coarse spectrum of A x, given the fine spectrum of x."""
        lead, rest = self._transfer
        return self.basis.fold(lambda rows: take_rows(lead, rows) * fine[rows], rest, lead.dtype)

    def closed_form(
        self,
        start: np.ndarray | None,
        misfit: np.ndarray,
        mu: float,
        diagonal: Diagonal,
        eta: np.ndarray,
        then: Touch = np.asarray,
    ) -> np.ndarray:
        """Returns the image x0 + P A' (c / (1 / mu + eta)) on the fine grid.

        `start` is the spectrum of x0, or None for zero, and is destroyed. `misfit` is that of
        c = b - A x0.
        """
        lead, rest = self._transfer
        fine = np.empty(self.basis.spectrum_shape, lead.dtype) if start is None else start
        damping = inverse_mu(mu)

        def emit(rows: slice, block: np.ndarray) -> None:
            adjoint = take_rows(lead, rows).conj()
            update = np.multiply(block, adjoint, out=fine[rows] if start is None else None)
            update /= diagonal(rows)
            if start is not None:
                fine[rows] += update
            self.basis.invert_rows(fine[rows])  # while they are in cache

        self.basis.spread(lambda rows: misfit[rows] / (eta[rows] + damping), rest.conj(), emit)
        return self.basis.finish_inverse(fine, then)


def residual_gain(eta: np.ndarray, mu: float) -> np.ndarray:
    """Returns 1 / (1 + mu eta), the share of each frequency of c that stays in the residual."""
    damping = inverse_mu(mu)
    return damping / (eta + damping)


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values
