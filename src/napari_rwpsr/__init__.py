"""Deconvolution and super-resolution that choose their own regularisation."""

from napari_rwpsr._version import __version__
from napari_rwpsr.core import (
    AiryPSF,
    Cancelled,
    ChannelShift,
    GaussianPSF,
    KernelPrior,
    MeasuredPSF,
    MicroscopePSF,
    PhotonNoise,
    Result,
    SatellitePSF,
    estimate_psf,
    isnr,
    measure_alignment,
    psnr,
    ssim,
    super_resolve,
)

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
