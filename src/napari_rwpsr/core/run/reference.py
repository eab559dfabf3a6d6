"""A reference image's Fit, checked against what another image would choose for itself."""

import math
from dataclasses import replace

import numpy as np

from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.priors.fluorescence.prior import FLUORESCENCE, FluorescenceParameters

# The ratios to the reference that draw a warning. Fields of one simulated study differ by up to 1.3
# in the measured gain, and by 3 in mu.
_MOST_GAIN_RATIO, _MOST_MU_RATIO = 1.6, 6.0
_MOST_CORRELATION_GAP = 0.2  # between the two noises' correlations: less warns by chance
_OWN_REFERENCE = "Treat it with a reference of its own."


def checked_on(reference: Fit, own: Fit) -> Fit:
    """Returns the reference's Fit with the image's `own` curve, and warnings where they differ."""
    if math.isnan(own.mu) or own.prior.name != reference.prior.name:  # an empty or constant image
        return replace(reference, whitest=reference.mu, warnings=own.warnings)
    return replace(
        reference,
        curve=own.curve,
        zero=own.zero,
        noise_std=own.noise_std,
        whitest=own.whitest or own.choices["whiteness"],
        excess_detail=own.excess_detail,
        detector=replace(reference.detector, row_offset=own.detector.row_offset),
        warnings=(*_disagreements(reference, own), *own.warnings),
    )


def _disagreements(reference: Fit, own: Fit) -> list[str]:
    found = []
    if isinstance(reference.parameters, FluorescenceParameters):
        theirs, ours = reference.parameters.camera, own.parameters.camera
        ratio = ours.gain / theirs.gain
        if theirs.photon_like and ours.photon_like and _apart(ratio, _MOST_GAIN_RATIO):
            found.append(
                f"Its noise shows {ours.gain:.3g} per photon, and the reference's "
                f"{theirs.gain:.3g}, so the detector's settings differ. {_OWN_REFERENCE}"
            )
        if own.parameters.darkest < theirs.floor - theirs.gain * math.sqrt(theirs.dark_variance):
            found.append(
                f"Parts of it are darker than the reference's floor of {theirs.floor:.4g}, and are "
                "raised to that. Take the darkest image as the reference."
            )
    ratio = own.choices["whiteness"] / reference.choices["whiteness"]
    # The fluorescence method's mu is a share of the photons, and so suits dim and bright alike.
    if _apart(ratio, _MOST_MU_RATIO) and reference.prior is not FLUORESCENCE:
        effect = "smoother than it could be" if ratio > 1 else "noisy, and may show false detail"
        found.append(
            f"By itself it would get {ratio:.2g} times the reference's μ, so its result is "
            f"{effect}. Take the dimmest image as the reference."
        )
    if np.abs(_correlation(own) - _correlation(reference)).max() > _MOST_CORRELATION_GAP:
        found.append(f"Its noise is not correlated as the reference's is. {_OWN_REFERENCE}")
    return found


def _apart(ratio: float, most: float) -> bool:
    return not 1 / most <= ratio <= most


def _correlation(fit: Fit) -> np.ndarray:
    whitening = fit.detector.whitening
    return np.array(0.0 if whitening is None else whitening.correlation)
