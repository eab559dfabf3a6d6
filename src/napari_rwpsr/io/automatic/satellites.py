"""A band's PSF from its sensor's preset MTF, which holds only on the band's native grid."""

import math

from napari_rwpsr.core.psf.gaussian import SENSORS, SatellitePSF
from napari_rwpsr.io.metadata.sensors import designation_of

_FINEST_COLOUR_METRES = 1.1  # the commercial sensors' colours are finer only when pansharpened


def preset(sensor: str, band: str | None, metres: float | None) -> tuple[SatellitePSF | None, str]:
    """Returns the PSF for pixels of `metres`, or None, and a note if the band was resampled."""
    if band is None or band not in SENSORS.get(sensor, ()):
        return None, ""
    if metres is None:
        native = True
    elif known := designation_of(sensor, band):
        native = math.isclose(metres, known.metres, rel_tol=0.05)
    else:
        native = band == "Pan" or metres >= _FINEST_COLOUR_METRES
    if native:
        return SatellitePSF.from_sensor(sensor, band), ""
    return None, (
        f"{sensor} {band} was resampled to {metres:.3g} m, so its blur is estimated from the image."
    )
