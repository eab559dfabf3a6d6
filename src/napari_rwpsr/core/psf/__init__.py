"""Point-spread functions (PSFs), each of which computes its kernel on the output grid.

An entry in `PSF_KINDS` gives a kind its recipe, its `--psf KIND:name=value` and its place in the
form. An older release cannot read the new kind, so it also needs a new recipe version.
"""

from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import AiryPSF, MicroscopePSF

PSF_KINDS: dict[str, type[PSF]] = {
    psf.kind: psf for psf in (GaussianPSF, MicroscopePSF, SatellitePSF, MeasuredPSF, AiryPSF)
}
