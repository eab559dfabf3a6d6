"""Every prior, by the name that calls, flags and recipes give it."""

from collections.abc import Sequence

from napari_rwpsr.core.priors.adaptive import ADAPTIVE
from napari_rwpsr.core.priors.auto import Auto
from napari_rwpsr.core.priors.base import Prior
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE, RICHARDSON_LUCY
from napari_rwpsr.core.priors.patch import Patch
from napari_rwpsr.core.priors.quadratic import (
    GRADIENT,
    IDENTITY,
    LAPLACIAN,
    KernelPrior,
    OwnKernels,
)
from napari_rwpsr.core.priors.tv import TotalVariation
from napari_rwpsr.core.support import checks

PRIORS: dict[str, Prior] = {
    prior.name: prior
    for prior in (
        GRADIENT,
        LAPLACIAN,
        IDENTITY,
        ADAPTIVE,
        TotalVariation(),
        Patch(),
        FLUORESCENCE,
        RICHARDSON_LUCY,
        Auto(),
    )
}


def checked_prior(
    given: str | KernelPrior | Sequence[str],
) -> str | KernelPrior | tuple[str, ...]:
    if isinstance(given, KernelPrior):
        return given
    if checks.is_sequence(given) and len(given):
        return tuple(checks.choice("Each prior", name, list(PRIORS)) for name in given)
    return checks.choice("prior", given, list(PRIORS), " or a KernelPrior")


def prior_for(given: str | KernelPrior, ndim: int) -> Prior:
    return OwnKernels(given, ndim) if isinstance(given, KernelPrior) else PRIORS[given]
