"""The interface of every PSF, and the grid on which its kernel is computed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.limits import check_psf_shape


@dataclass(frozen=True)
class Grid:
    """How the output grid relates to the input's, with one entry per spatial axis."""

    factor: tuple[int, ...]
    sampling: str = "area"
    pixel_size_um: tuple[float, ...] | None = None  # of an INPUT pixel
    shape: tuple[int, ...] | None = None  # of the whole INPUT image, which haze must span

    @property
    def ndim(self) -> int:
        return len(self.factor)

    def output_pixel_um(self, needed_for: str) -> tuple[float, ...]:
        if self.pixel_size_um is None:
            raise ValueError(
                f"{needed_for} needs the image's pixel size, and none is known. "
                "Give pixel_size and its unit."
            )
        return tuple(size / f for size, f in zip(self.pixel_size_um, self.factor, strict=True))


class Layer(NamedTuple):
    """Holds the kernel of a depth-variant PSF at one plane of a stack."""

    plane: float  # an index along the input's first axis, which may be fractional
    kernel: np.ndarray


class PSF(ABC):
    """A kind of PSF is a frozen dataclass, whose fields a recipe stores. See `PSF_KINDS`."""

    kind: ClassVar[str]
    adjustable: ClassVar[bool] = True  # whether its width is the user's to choose
    # Whether its images are fluorescence or a scene's spectral bands. None if it does not tell.
    sees_fluorescence: ClassVar[bool | None] = None
    # The share of the fluorescence method's usual mu, and of its network, that such a PSF earns.
    trust: ClassVar[float] = 1.0
    # Advice for a user whose PSF seems too wide.
    remedy: ClassVar[str] = "Narrow the PSF, and check its unit and the pixel size."

    @abstractmethod
    def kernel(self, grid: Grid) -> np.ndarray:
        """Returns the PSF on the output grid: float64, sum 1, origin at size // 2.

        The kernel leaves out the block average of area sampling, which the forward model applies.
        """

    @abstractmethod
    def describe(self, ndim: int) -> str:
        """Returns the PSF in words for a paper, such as "a Gaussian PSF (sigma 1 µm)"."""

    @property
    def needs_pixel_size(self) -> bool:
        """Whether it is given in physical lengths."""
        return False

    @property
    def varies(self) -> bool:
        """Whether the PSF changes with depth. `kernel` is then that of the middle plane."""
        return False

    def moved(self, distance_um: float) -> Self:
        """Returns the PSF of a plane that lies `distance_um` later in the stack."""
        return self

    def scaled(self, share: float) -> Self:
        """Returns the PSF with its variance times `share`, or itself if optics fix its shape."""
        return self

    def layers(self, grid: Grid) -> tuple[Layer, ...]:
        """Returns kernels at a few planes to interpolate between, or none unless it `varies`."""
        return ()


def listed(values: float | tuple[float, ...]) -> str:
    """Returns one value, or one per axis, as text such as "2 × 0.5 × 0.5"."""
    return " × ".join(f"{value:.3g}" for value in np.atleast_1d(values))


def pixel_in_um(name: str, size: Any, unit: str, ndim: int) -> np.ndarray | None:
    """Checks the argument `name`, a pixel size in `unit` or None, and returns it per axis in µm."""
    if size is None:
        return None
    sizes = checks.per_axis(name, checks.numbers(name, size, above=0), ndim)
    return checks.micrometres_per(unit) * np.array(sizes)


def as_kernel(psf: Any) -> np.ndarray:
    """Returns a user's PSF array as read-only float64, validated but not yet normalised."""
    check_psf_shape(getattr(psf, "shape", ()))
    if np.isscalar(psf) or psf is None:
        raise ValueError(
            f"psf must be a PSF or an array, not {psf!r}. For a width, use GaussianPSF(sigma)."
        )
    kernel = checks.finite_array("psf", psf)
    if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
        raise ValueError("psf must have a positive sum. Check that it is the image of a point.")
    return kernel
