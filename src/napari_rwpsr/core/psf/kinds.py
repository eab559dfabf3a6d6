"""Every kind of PSF, by the name under which a recipe stores it.

An entry here gives a kind its recipe, its `--psf KIND:name=value` and its place in the form. An
older release cannot read the new kind, so it also needs a new version of the recipe format.
"""

from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.gaussian import GaussianPSF, SatellitePSF
from napari_rwpsr.core.psf.measured import MeasuredPSF
from napari_rwpsr.core.psf.microscope import AiryPSF, MicroscopePSF

PSF_KINDS: dict[str, type[PSF]] = {
    psf.kind: psf for psf in (GaussianPSF, MicroscopePSF, SatellitePSF, MeasuredPSF, AiryPSF)
}
