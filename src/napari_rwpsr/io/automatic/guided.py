"""The automatic settings for bands that have guides."""

import math
from collections.abc import Sequence

from napari_rwpsr.core.psf.gaussian import SatellitePSF
from napari_rwpsr.io.automatic import satellites
from napari_rwpsr.io.metadata.calibration import Calibration

TYPICAL_BLUR = SatellitePSF(0.3)  # the MTF at Nyquist; the sensors' presets span 0.11 to 0.39
SUMMARY = "Each band's blur, measured against the guides"
# The most output pixels of a band for "auto", which takes 1 to 4 s for each million.
_MOST_PIXELS = 2**23
_MOST_FACTOR = 3  # beyond it, "auto" adds under 0.2 dB to what guides bring


def blur_of(band: Calibration) -> SatellitePSF:
    """Returns the sensor's preset PSF or a typical one, as the start for measuring the MTF."""
    own, size = band.acquisition, band.pixel_size([band.axes.index("X")])
    metres = size[0][0] if size and size[1] == "m" else None
    return satellites.preset(own.sensor or "", own.of_channel(0).band, metres)[0] or TYPICAL_BLUR


def prior_for(pixels: int, factors: Sequence[int], is_guided: bool) -> str:
    """Returns "auto" for a band of this many pixels, or "adaptive" if it is not worth its time."""
    is_large = pixels * math.prod(factors) > _MOST_PIXELS
    return "adaptive" if is_large or (is_guided and max(factors) > _MOST_FACTOR) else "auto"
