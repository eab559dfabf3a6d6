"""Deconvolution and super-resolution that choose their own regularisation."""

from napari_rwpsr._version import __version__
from napari_rwpsr.core.analysis.blur.estimate import estimate_psf
from napari_rwpsr.core.analysis.metrics import isnr, psnr, ssim
from napari_rwpsr.core.api import super_resolve
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.quadratic import KernelPrior
from napari_rwpsr.core.psf.chromatic import ChannelShift, measure_alignment
from napari_rwpsr.core.psf.gaussian import GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import AiryPSF, MicroscopePSF
from napari_rwpsr.core.run.result import Result
from napari_rwpsr.core.support.progress import Cancelled

__all__ = [
    "AiryPSF",
    "Cancelled",
    "ChannelShift",
    "GaussianPSF",
    "KernelPrior",
    "MeasuredPSF",
    "MicroscopePSF",
    "PhotonNoise",
    "Result",
    "SatellitePSF",
    "__version__",
    "estimate_psf",
    "isnr",
    "measure_alignment",
    "psnr",
    "ssim",
    "super_resolve",
]
