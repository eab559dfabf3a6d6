"""What every PSF is asked for, and the grid that it is asked on."""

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
    plane: float  # of the input
    kernel: np.ndarray


class PSF(ABC):
    """A blur. Subclasses are frozen dataclasses, so that a recipe can store their fields."""

    kind: ClassVar[str]
    adjustable: ClassVar[bool] = True  # whether its width is the user's to choose
    # What to do where it seems too wide, in its own terms.
    remedy: ClassVar[str] = "Narrow the blur, and check its unit and the pixel size."

    @abstractmethod
    def kernel(self, grid: Grid) -> np.ndarray:
        """The blur on the output grid: float64, sum 1, origin at size // 2.

        It leaves out the block average of area sampling, which the forward model applies.
        """

    @property
    def varies(self) -> bool:
        """Whether it changes along the first axis. `kernel` is then that of the middle."""
        return False

    def moved(self, distance_um: float) -> Self:
        """The blur of a plane that lies this much later in the stack."""
        return self

    def layers(self, grid: Grid) -> tuple[Layer, ...]:
        """If it `varies`, the blur at a few planes of `grid.shape`, to be interpolated."""
        return ()


def as_kernel(psf: Any) -> np.ndarray:
    """A user's array, checked but not yet normalised."""
    check_psf_shape(getattr(psf, "shape", ()))
    if np.isscalar(psf) or psf is None:
        raise ValueError(
            f"psf must be a PSF or an array, not {psf!r}. For a width, use GaussianPSF(sigma)."
        )
    kernel = checks.finite_array("psf", psf)
    if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
        raise ValueError("psf must have a positive sum. Check that it is the image of a point.")
    return kernel
