"""A user's own Tikhonov regulariser, ||L x - v||^2, for the method of `priors/quadratic`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_rwpsr.core.model.regularisers import Stencils
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.priors.quadratic import QuadraticParameters, QuadraticPrior
from napari_rwpsr.core.psf import convolution
from napari_rwpsr.core.support import checks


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

    @property
    def has_target(self) -> bool:
        return self.v is not None or self.guide is not None

    def kernels_for(self, ndim: int) -> Sequence[np.ndarray]:
        if self.kernels is None:
            shapes = (np.where(np.arange(ndim) == axis, 2, 1) for axis in range(ndim))
            return [np.array([1.0, -1.0]).reshape(shape) for shape in shapes]
        if any(kernel.ndim != ndim for kernel in self.kernels):
            raise ValueError(
                f"Each of the prior's kernels must have {ndim} axes, one per spatial axis. "
                "Pass them as a list, even when there is only one."
            )
        return self.kernels

    def check_target(self, output_shape: tuple[int, ...]) -> None:
        count = len(self.kernels_for(len(output_shape)))
        if self.v is not None and len(self.v) != count:
            raise ValueError(f"The prior has {count} kernels but {len(self.v)} v. Give one each.")
        for target in [self.guide] if self.guide is not None else self.v or []:
            if np.shape(target) != output_shape:
                raise ValueError(
                    f"The prior's guide or v has shape {np.shape(target)}. "
                    f"Resample it to the result's shape, {output_shape}."
                )


class OwnKernels(QuadraticPrior):
    """The Prior that runs a KernelPrior."""

    def __init__(self, given: KernelPrior, ndim: int) -> None:
        kernels = given.kernels_for(ndim)
        guide = None if given.guide is None else np.asarray(given.guide)
        super().__init__("own kernels", Stencils(kernels, given.v, guide), "")
        self.given = given
        self.is_local = not given.has_target
        self.may_reflect = all(convolution.suits_reflection(kernel) for kernel in kernels)

    def leaves_flat(self, fit: Fit[QuadraticParameters]) -> bool:
        return False

    def check(self, output_shape: tuple[int, ...]) -> None:
        self.given.check_target(output_shape)
