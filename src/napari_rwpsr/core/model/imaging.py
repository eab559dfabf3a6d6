"""How an instrument images a scene: its PSF K, its sampling S and the boundary condition."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.psf.base import Grid, Layer

# The axial Gaussian window of `Imaging.in_focus`. A wider one removes more haze, and rings.
_CORE_SIGMA = 2.5  # its sigma, in axial FWHM of the PSF
_MOST_CORE_SHARE = 0.25  # of the stack's depth, or mirror images would outweigh the core
# Input pixels of padding between opposite borders, beyond the PSF's reach; in planes, a range. In
# volumes, 10 was too few for tiles to match the whole image to 0.1 %.
_SEPARATION, _SEPARATION_IN_VOLUMES = (16, 40), 12
_UNDERSAMPLED = 1.4  # pixels in `blur_width`: more would distrust images that do show their noise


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

    @property
    def is_undersampled(self) -> bool:
        """Whether a point is so narrow that its spectrum is nearly flat, like that of noise."""
        return self.blur_width[-1] < _UNDERSAMPLED

    @cached_property
    def blur_reach(self) -> list[int]:
        """The radius per axis, in input pixels, that holds 99.9 % of the PSF."""
        reaches = zip(convolution.extent(self.kernel), self.factors, strict=True)
        return [math.ceil(reach / f) for reach, f in reaches]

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
