"""Turns each channel's Fit into plain values for JSON, and back.

This is a stored format, which --same-as reads. Changing a key needs a new version of it.
"""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from napari_rwpsr.core.evidence.account import fits_by_channel
from napari_rwpsr.core.guides.fits import GuidedFit, MixedFit, fields_of
from napari_rwpsr.core.model.regularisers import Penalty, Smoothness
from napari_rwpsr.core.noise.camera import Camera
from napari_rwpsr.core.noise.detector import Detector, Whitening
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.adaptive import IterativeParameters, LinearEstimate
from napari_rwpsr.core.priors.admm import Weighting
from napari_rwpsr.core.priors.auto import BlendParameters
from napari_rwpsr.core.priors.base import REFERENCE, Fit, LinearFilter, Prior
from napari_rwpsr.core.priors.fluorescence.prior import FluorescenceParameters
from napari_rwpsr.core.priors.quadratic import BrightObjectFit, QuadraticParameters, QuadraticPrior
from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.priors.tv import TVParameters
from napari_rwpsr.core.run.image import ALPHA, blank_fit
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.whiteness.selection import Curve

Decisions = dict[str, Any]
_CURVE_POINTS = 24  # of the whiteness curve, that are stored
_STORABLE = (QuadraticParameters, IterativeParameters, FluorescenceParameters)


def decisions_of(settings: Settings, fits: np.ndarray) -> list[Decisions | None]:
    """Returns each channel's middle Fit as plain values, or None if it is guided or unsolved."""
    typical = (own[len(own) // 2] if own else None for own in fits_by_channel(settings, fits))
    decisions = [
        _stored(fit) | {"blur_was_replaced": fit.imaging is not None}
        if fit and not isinstance(fit, GuidedFit) and isinstance(fit.parameters, _STORABLE)
        else None
        for fit in typical
    ]
    return json.loads(json.dumps(decisions, default=lambda array: array.tolist()))


def fits_from(decisions: list[Decisions | None], layout: Layout) -> np.ndarray:
    """Returns one Fit per image, each marked as another image's, so that the run checks it."""
    own = [
        replace(_revived(stored, layout.settings.method(at)), rule=REFERENCE)
        if stored is not None
        else blank_fit(ALPHA)
        for at, stored in enumerate(decisions)
    ]
    fits = [own[layout.channel(index)] for index in np.ndindex(layout.stack_shape)]
    return np.array(fits, object).reshape(layout.stack_shape)


def _stored(fit: Fit) -> Decisions:
    detector, whitening, curve = fit.detector, fit.detector.whitening, fit.curve
    kept = np.linspace(0, len(curve.mu) - 1, _CURVE_POINTS).round().astype(int)
    rows = np.array([curve.mu, curve.whiteness, curve.residual_std], float)[:, kept]
    return {
        "prior": fit.prior.name,
        "method": fit.method,
        "rule": fit.rule,
        "mu": fit.mu,
        "automatic_mu": fit.choices["whiteness"],
        "noise_std": np.nan_to_num(fit.noise_std),
        "curve": [[float(f"{value:.5g}") for value in row] for row in np.nan_to_num(rows)],
        "photons": fit.photons and asdict(fit.photons),
        "clipped_std": detector.clipped_std,
        "whitening": whitening and asdict(whitening),
        "mixing": fit.mixing if isinstance(fit, MixedFit) else None,
        **_stored_parameters(fit.parameters),
    }


def _stored_parameters(parameters: Any) -> Decisions:
    if isinstance(parameters, FluorescenceParameters):
        wiener = {"order": _order(parameters.wiener.penalty), "mu": parameters.wiener.mu}
        return {
            "camera": asdict(parameters.camera),
            "iterations": parameters.iterations,
            "trust": parameters.trust,
            "wiener": wiener,
        }
    if isinstance(parameters, QuadraticParameters):
        weighting, bright = parameters.weighting, parameters.bright
        return {
            "order": _order(parameters.penalty),
            "amplitude": parameters.amplitude if math.isfinite(parameters.amplitude) else None,
            "weighting": weighting
            and {
                "photons": asdict(weighting.photons),
                "noise_std": weighting.noise_std,
                "order": _order(weighting.penalty),
                "mu": weighting.mu,
            },
            "bright": bright and {"level": bright.level, "fit": _stored(bright.fit)},
        }
    start = parameters.start
    stored = _stored_parameters(start.linear) | {"start_mu": start.mu, "cutoff": start.cutoff}
    if isinstance(parameters, TVParameters):
        stored["tv_threshold"] = parameters.threshold
    if isinstance(parameters, BlendParameters):
        stored |= {
            "tv_mu": parameters.tv_mu,
            "tv_threshold": parameters.tv_threshold,
            "shares": list(parameters.shares),
            "fluorescence": parameters.fluorescence and _stored(parameters.fluorescence),
            "fluorescence_share": parameters.fluorescence_share,
        }
    return stored


def _order(penalty: Penalty) -> float | None:
    """Returns the regulariser's order, or None for a user's own kernels, which the recipe holds."""
    return float(penalty.order) if isinstance(penalty, Smoothness) else None


def _revived(stored: Decisions, asked: Prior) -> Fit:
    """Inverts `_stored`. `asked` supplies a prior or kernels that the record cannot name."""
    whitening, photons = stored["whitening"], stored["photons"]
    if whitening is not None:
        leftover = whitening["leftover"] and np.array(whitening["leftover"], float)
        taps = np.array(whitening["taps"], float)
        whitening = Whitening(taps, tuple(whitening["correlation"]), leftover)
    fit: Fit = Fit(
        mu=float(stored["mu"]),
        rule=stored["rule"],
        noise_std=float(stored["noise_std"]),
        curve=Curve(*np.array(stored["curve"], float)),
        choices={"whiteness": float(stored["automatic_mu"])},
        prior=PRIORS.get(stored["prior"], asked),
        parameters=_revived_parameters(stored, asked),
        method=str(stored["method"]),
        photons=photons and PhotonNoise(**photons),
        detector=Detector(float(stored["clipped_std"]), whitening=whitening),
    )
    if stored["mixing"] is None:
        return fit
    return MixedFit(**fields_of(fit), mixing=np.array(stored["mixing"], float))


def _revived_parameters(stored: Decisions, asked: Prior) -> Any:
    def penalty(order: float | None) -> Penalty:
        own = order is None and isinstance(asked, QuadraticPrior)
        return asked.penalty if own else Smoothness(float(order))  # type: ignore

    if "camera" in stored:
        wiener = LinearFilter(penalty(stored["wiener"]["order"]), stored["wiener"]["mu"])
        camera = Camera(**stored["camera"])
        return FluorescenceParameters(camera, stored["iterations"], wiener, stored["trust"])
    weights, bright = stored["weighting"], stored["bright"]
    if weights is not None:
        noise = PhotonNoise(**weights["photons"])
        weights = Weighting(noise, weights["noise_std"], penalty(weights["order"]), weights["mu"])
    # A mu that was set by hand applies to the bright objects too.
    if bright is not None and stored["rule"] != "fixed":
        bright = BrightObjectFit(float(bright["level"]), _revived(bright["fit"], asked))
    else:
        bright = None
    linear = QuadraticParameters(
        penalty(stored["order"]), stored["amplitude"] or math.nan, weights, bright
    )
    if "cutoff" not in stored:
        return linear
    start = LinearEstimate(linear, float(stored["start_mu"]), float(stored["cutoff"]))
    if "shares" in stored:
        light = stored["fluorescence"] and _revived(stored["fluorescence"], asked)
        tv = float(stored["tv_mu"]), float(stored["tv_threshold"])
        return BlendParameters(
            start, *tv, tuple(stored["shares"]), light, stored["fluorescence_share"]
        )
    return (
        TVParameters(start, stored["tv_threshold"])
        if "tv_threshold" in stored
        else IterativeParameters(start)
    )
