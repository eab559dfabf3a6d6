"""Arrays in, arrays out: nothing here imports napari, Qt or a file format.

The rest of the package uses only the names below. They are not public: docs/api.md lists those.
"""

from napari_rwpsr.core.analysis.blur.estimate import estimate_psf
from napari_rwpsr.core.analysis.diagnosis import Diagnosis, diagnose, verdict_of
from napari_rwpsr.core.analysis.experiment import Experiment, Score, degrade, run_experiment, score
from napari_rwpsr.core.analysis.metrics import enlarge_cubic, isnr, psnr, ssim
from napari_rwpsr.core.analysis.verdict import asks_for_action, fit_holds
from napari_rwpsr.core.api import resolve_blur, restore, restore_frames, super_resolve
from napari_rwpsr.core.evidence.account import accounts, as_run
from napari_rwpsr.core.evidence.checks import Check, check_channels
from napari_rwpsr.core.evidence.decisions import decisions_of, fits_from
from napari_rwpsr.core.evidence.methods import methods_paragraph
from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.evidence.resolution import Resolution, resolution_of_one
from napari_rwpsr.core.evidence.significance import standing_out
from napari_rwpsr.core.evidence.uncertainty import (
    NONE_UNDER_GUIDES,
    uncertainty,
    uncertainty_of_one,
)
from napari_rwpsr.core.flaws.kinds import FLAW_NAMES
from napari_rwpsr.core.guides.fits import explained_by_guides, guide_shift, stands_alone
from napari_rwpsr.core.guides.resampling import Locate, factor_for_guides, overlap_share, resampled
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.base import Fit, Prior
from napari_rwpsr.core.priors.fluorescence.engine import load_compiler
from napari_rwpsr.core.priors.kernels import KernelPrior
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.airy import AiryPSF
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.chromatic import ChannelShift, measure_alignment
from napari_rwpsr.core.psf.gaussian import GaussianPSF
from napari_rwpsr.core.psf.kinds import PSF_KINDS
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import MEDIA, MODELS, MODES, OPTICS, MicroscopePSF
from napari_rwpsr.core.psf.satellite import SENSORS, SatellitePSF
from napari_rwpsr.core.run.alignment import aligned
from napari_rwpsr.core.run.arrays import (
    as_lazy,
    fits_in_memory,
    goes_by_columns,
    is_lazy,
    memory_needed,
)
from napari_rwpsr.core.run.fused import fusions_of
from napari_rwpsr.core.run.image import blank_fit, make_problem, solve
from napari_rwpsr.core.run.labelled import crs_of, fill_value, lasting_attrs, plane_of, steps_of
from napari_rwpsr.core.run.layout import Index, Layout
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.run.settings import (
    AUTO_PSF,
    BOUNDARIES,
    DEFAULT_PSF,
    NOISES,
    PER_CHANNEL,
    USER_SETTINGS,
    Settings,
    model_of,
)
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.lengths import micrometres_per
from napari_rwpsr.core.support.limits import (
    MAX_FACTOR,
    MAX_OUTPUT_PIXELS,
    MAX_PSF_SAMPLES,
    TooLargeError,
    available_memory,
    bytes_of,
    check_psf_shape,
    describe_bytes,
    describe_shape,
    memory_limit,
    memory_share,
)
from napari_rwpsr.core.support.models import Checked, about, field_of
from napari_rwpsr.core.support.pixels import (
    enlarge_blocks,
    find_missing,
    in_memory,
    with_nan,
    working_dtype,
)
from napari_rwpsr.core.support.progress import (
    SILENT,
    Cancelled,
    Progress,
    ProgressCallback,
)
from napari_rwpsr.core.support.threads import core_count
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.core.time.joining import REACH

__all__ = [
    "AUTO_PSF",
    "BOUNDARIES",
    "DEFAULT_PSF",
    "FLAW_NAMES",
    "MAX_FACTOR",
    "MAX_OUTPUT_PIXELS",
    "MAX_PSF_SAMPLES",
    "MEDIA",
    "MODELS",
    "MODES",
    "NOISES",
    "NONE_UNDER_GUIDES",
    "OPTICS",
    "PER_CHANNEL",
    "PRIORS",
    "PSF",
    "PSF_KINDS",
    "REACH",
    "SENSORS",
    "SILENT",
    "USER_SETTINGS",
    "AiryPSF",
    "Cancelled",
    "ChannelShift",
    "Check",
    "Checked",
    "Diagnosis",
    "Experiment",
    "Fit",
    "GaussianPSF",
    "Index",
    "KernelPrior",
    "Layout",
    "Locate",
    "MeasuredPSF",
    "MicroscopePSF",
    "PhotonNoise",
    "Prior",
    "Problem",
    "Progress",
    "ProgressCallback",
    "Rerun",
    "Resolution",
    "Result",
    "SatellitePSF",
    "Score",
    "Settings",
    "TooLargeError",
    "Window",
    "about",
    "accounts",
    "aligned",
    "as_lazy",
    "as_run",
    "asks_for_action",
    "available_memory",
    "blank_fit",
    "bytes_of",
    "check_channels",
    "check_psf_shape",
    "checks",
    "core_count",
    "crs_of",
    "decisions_of",
    "degrade",
    "describe_bytes",
    "describe_shape",
    "diagnose",
    "enlarge_blocks",
    "enlarge_cubic",
    "estimate_psf",
    "explained_by_guides",
    "factor_for_guides",
    "field_of",
    "fill_value",
    "find_missing",
    "fit_holds",
    "fits_from",
    "fits_in_memory",
    "fits_of",
    "fusions_of",
    "goes_by_columns",
    "guide_shift",
    "in_memory",
    "is_lazy",
    "isnr",
    "lasting_attrs",
    "load_compiler",
    "make_problem",
    "measure_alignment",
    "memory_limit",
    "memory_needed",
    "memory_share",
    "methods_paragraph",
    "micrometres_per",
    "model_of",
    "overlap_share",
    "plane_of",
    "psnr",
    "resampled",
    "resolution_of_one",
    "resolve_blur",
    "restore",
    "restore_frames",
    "run_experiment",
    "score",
    "solve",
    "ssim",
    "standing_out",
    "stands_alone",
    "steps_of",
    "super_resolve",
    "uncertainty",
    "uncertainty_of_one",
    "verdict_of",
    "with_nan",
    "working_dtype",
]
