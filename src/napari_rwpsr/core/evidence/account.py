"""What really ran on each channel, as plain values for a record and as a paragraph for a paper.

A run's settings say what was asked. A prior may hand over to another, replace a PSF that the data
contradict, or measure a noise that nobody named, and only its Fit knows that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_rwpsr.core.guides.fits import GuidedFit, MixedFit
from napari_rwpsr.core.priors.auto import BlendParameters
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.priors.fluorescence.prior import FluorescenceParameters
from napari_rwpsr.core.priors.quadratic import QuadraticParameters
from napari_rwpsr.core.psf.base import PSF
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.run.fused import FusedFit
from napari_rwpsr.core.run.layout import Layout
from napari_rwpsr.core.run.settings import Settings

Account = dict[str, Any]

_REFERENCES = {
    "Aiazzi et al. 2006": "Photogramm. Eng. Remote Sens. 72, 591",
    "Dabov et al. 2007": "IEEE Trans. Image Process. 16, 2080",
    "Gibson and Lanni 1992": "J. Opt. Soc. Am. A 9, 154",
    "Golub et al. 1979": "Technometrics 21, 215",
    "Good and Gaskins 1971": "Biometrika 58, 255",
    "Lucy 1974": "Astron. J. 79, 745",
    "Morozov 1966": "Soviet Math. Dokl. 7, 414",
    "Pragliola et al. 2021a": "Residual whiteness principle for automatic parameter selection in "
    "ℓ2-ℓ2 image super-resolution problems, SSVM 2021",
    "Pragliola et al. 2021b": "arXiv:2108.13091",
    "Preza and Conchello 2004": "J. Opt. Soc. Am. A 21, 1593",
    "Richards and Wolf 1959": "Proc. R. Soc. Lond. A 253, 358",
    "Richardson 1972": "J. Opt. Soc. Am. 62, 55",
    "Snyder et al. 1993": "J. Opt. Soc. Am. A 10, 1014",
    "Zhao et al. 2016": "IEEE Trans. Image Process. 25, 3683",
}
_SOLVERS = {
    "closed form": ", in closed form (Zhao et al. 2016)",
    "conjugate gradients": ", by conjugate gradients",
    "ADMM": ", by ADMM",
}
_PRIORS = {
    "gradient": "least squares with a quadratic penalty on the gradient",
    "laplacian": "least squares with a quadratic penalty on the Laplacian",
    "identity": "least squares with a quadratic penalty on the values",
    "adaptive": "least squares with a smoothness penalty of fitted order",
    "own kernels": "least squares with a quadratic penalty of our own",
    "tv": "total variation of first and second order, by ADMM (Pragliola et al. 2021b)",
    "patch": "plug-and-play ADMM with a block-matching denoiser (after Dabov et al. 2007)",
    # As release 0.3 ran it. Its records name no iterations, and are described again by channel.
    "fluorescence": "penalised maximum likelihood for photon counts (Snyder et al. 1993), with a "
    "non-negative scene and a penalty on the gradient and the Hessian of its logarithm",
}
_LUCY = (
    "accelerated Richardson-Lucy iterations (Richardson 1972; Lucy 1974) for photon and read noise "
    "(Snyder et al. 1993)"
)
_CONVEX = f"{_LUCY}, with Good's roughness as their penalty (Good and Gaskins 1971)"
_ITERATIONS = {
    "plain": f"{_LUCY}, as many as μ says",
    "convex": _CONVEX,
    "trained": f"{_CONVEX}, and then further ones whose steps and smoothing were set by a small "
    "neural network, which was trained on simulated specimens and on no real image",
}
_RULES = {
    "whiteness": "chosen by the residual whiteness principle (Pragliola et al. 2021a)",
    "discrepancy": "chosen by the discrepancy principle (Morozov 1966)",
    "gcv": "chosen by generalised cross-validation (Golub et al. 1979)",
    "fixed": "set by hand",
    "reference": "taken from a reference image, with its PSF and its noise model",
}
_ORIGINS = {
    "estimated": ", estimated from the image",
    "fitted": ", with its aberrations fitted to the image",
    "guides": ", measured against the finer bands",
}
_STEPS = {
    "colours_mixed": "The colours were decorrelated and restored together.",
    "guided": "Detail was injected from finer bands (after Aiazzi et al. 2006), with gains that "
    "were fitted to each band.",
    "network_trained": "A small network, trained on this scene alone, corrected that detail.",
    "above_zero": "Wherever the data were above the physical zero, so was the result, by a step "
    "that conserves light.",
    "frames_joined": "Each frame was joined with its aligned neighbours, so their noise is not "
    "independent.",
    "frames_fused": "The frames were registered and fitted together, each with its own brightness, "
    "and less the places where it disagreed with the others.",
    "channel_aligned": "The chromatic shift was corrected by an affine map from multicolour beads.",
    "haze_left_out": "Out-of-focus light was modelled as a second layer, and left out.",
    "flaws_mended": "The data were searched for defective pixels, and any were mended first.",
}


def fits_by_channel(settings: Settings, fits: np.ndarray) -> list[list[Fit]]:
    """Returns the distinct Fits of each channel's solved images. An alpha channel has none."""
    layout = Layout.of_stack(fits.shape, settings)
    distinct: list[list[Fit]] = [[] for _ in range(layout.channel_count)]
    for index, *_ in layout.groups(fits):
        if not math.isnan(fits[index].mu):
            distinct[layout.channel(index)].append(fits[index])
    return distinct


def as_run(settings: Settings, fits: np.ndarray, rule: str | None = None) -> Settings:
    """Returns the settings with the PSF and prior that ran, wherever a prior replaced the PSF.

    Given a `rule`, only the channels whose mu follows that rule are changed.
    """
    channels = fits_by_channel(settings, fits)[: -1 if settings.alpha else None]
    replaced = {at: own[0] for at, own in enumerate(channels) if own and own[0].imaging}
    replaced = {at: fit for at, fit in replaced.items() if rule in (None, fit.rule)}
    if not replaced:
        return settings
    blurs: list[Any] = []
    priors = []
    for at in range(len(channels)):
        own, fit = settings.of_channel(at), replaced.get(at)
        blurs.append(own.psf if fit is None else fit.optics(own.imaging()).kernel)
        priors.append(fit.prior.name if fit and own.prior == "auto" else own.prior)
    prior: Any = tuple(priors) if len(set(priors)) > 1 else priors[0]
    return replace(settings.with_blurs(blurs), prior=prior)


def accounts(
    settings: Settings, fits: np.ndarray, names: Sequence[str] = ()
) -> list[Account | None]:
    """Returns an Account for each channel, or None for a channel that was not sharpened."""
    return [
        {"name": dict(enumerate(names)).get(at, ""), **_account(settings, at, own)} if own else None
        for at, own in enumerate(fits_by_channel(settings, fits))
    ]


def _account(settings: Settings, channel: int, fits: list[Fit]) -> Account:
    fit, blur = fits[len(fits) // 2], settings.blur(channel)
    blend = fit.parameters if isinstance(fit.parameters, BlendParameters) else None
    light = (blend.fluorescence if blend else fit) or fit
    injection = fit.injection if isinstance(fit, GuidedFit) and fit.injection.gains else None
    fusion = fit.fusion if isinstance(fit, FusedFit) else None
    # Under guides and in a blend, the floor is no part of the least squares.
    is_floored = settings.floor is not None and not (injection or blend or fusion)
    return {
        "prior": fit.prior.name,
        "iterations": getattr(light.parameters, "iterations", None),
        "blend": blend and blend.describe(),
        "solver": _solver(blend.start.linear if blend else fit.parameters, is_floored),
        "rule": fit.rule,
        "mu": sorted({float(end(one.mu for one in fits)) for end in (min, max)}),
        "whitest_mu": _finite(fit.lowest),
        "whiteness": _finite(fit.whiteness),
        "noise_std": _finite(fit.noise_std),
        "departure": fit.departure,
        "blur": _blur_in_words(blur, fit, len(settings.axes)),
        "blur_origin": fit.blur_origin.replace("given", getattr(blur, "origin", "given")),
        "optics": blur.model if isinstance(blur, MicroscopePSF) else None,
        "blur_varies": settings.blur_varies and fit.prior.runs_fluorescence and fit.imaging is None,
        "noise": _noise_in_words(fit),
        "detector": fit.detector.describe(),
        "factor": list(settings.factors),
        "floor": settings.floor,
        "above_zero": settings.zero_of(channel) is not None
        or bool(injection and injection.is_positive),
        "flaws_mended": settings.mend_flaws,
        "haze_left_out": settings.remove_haze and fit.prior.runs_fluorescence,
        "frames_joined": settings.joins_frames and fit.prior.runs_fluorescence,
        "frames_fused": len(fusion.frames.counted) if fusion else 0,
        "channel_aligned": settings.shift_of(channel) is not None,
        "colours_mixed": isinstance(fit, MixedFit),
        "network_trained": bool(injection and injection.correction),
        "guided": injection is not None,
    }


def _solver(parameters: Any, is_floored: bool) -> str | None:
    """Returns how the least squares were solved, or None for a method that has none."""
    if not isinstance(parameters, QuadraticParameters):
        return None
    if is_floored:
        return "ADMM"
    is_direct = parameters.is_uniform and parameters.weighting is None
    return "closed form" if is_direct else "conjugate gradients"


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None


def _noise_in_words(fit: Fit) -> str:
    level = f"standard deviation {fit.noise_std:.3g}"
    if isinstance(fit.parameters, FluorescenceParameters):
        camera = fit.parameters.camera
        if camera.photon_like:
            return f"photon and read noise ({camera.gain:.3g} per photon, floor {camera.floor:.4g})"
        return f"nearly even noise ({level}, floor {camera.floor:.4g})"
    if (line := fit.photons) is not None:
        return f"photon noise (variance {line.gain:.3g} × value {line.intercept:+.3g})"
    return f"Gaussian noise ({level})"


def _blur_in_words(blur: Any, fit: Fit, ndim: int) -> str:
    given = blur.describe(ndim) if isinstance(blur, PSF) else "a PSF given as an array"
    if fit.imaging is None:
        return given
    if fit.prior.runs_fluorescence:
        return f"a confocal PSF, because the stack lacked the haze of the one given, {given}"
    return f"the in-focus part of {given}"


def methods_paragraph(accounts: Sequence[Account | None], version: str) -> str:
    """Returns the paragraph and its references. What the channels share is said once."""
    named = {
        (account["name"] or f"channel {at}", at): account
        for at, account in enumerate(accounts)
        if account is not None
    }

    def each(words: Callable[[Account], str]) -> str:
        channels: dict[str, list[str]] = {}
        for (name, _), account in named.items():
            channels.setdefault(words(account), []).append(name)
        if len(channels) == 1:
            return next(iter(channels))
        listed = (f"{text} for {', '.join(some)}" for text, some in channels.items() if text)
        return "; ".join(listed)

    if not named:
        return f"napari-rwpsr {version} sharpened nothing in this image."
    sentences = [
        f"The image was {each(_task)} with napari-rwpsr {version}.",
        f"The method was {each(_method)}.",
        f"The blur was {each(_blur)}.",
        f"The model of the noise was {each(_noise)}.",
        f"The weight μ of the data was {each(_mu)}.",
        f"It was {each(_rule)}.",
    ]
    for key, sentence in _STEPS.items():
        some = [name for (name, _), account in named.items() if account.get(key)]
        if some:
            partly = "" if len(some) == len(named) else f" ({', '.join(some)})"
            sentences.append(f"{sentence[:-1]}{partly}.")
    if floor := each(lambda one: "" if one["floor"] is None else f"{one['floor']:g}"):
        sentences.append(f"The result was held at or above {floor}.")
    text = " ".join(sentences)
    cited = (f"{key}, {source}" for key, source in _REFERENCES.items() if key in text)
    return f"{text} References: {'; '.join(cited)}."


def _task(account: Account) -> str:
    factors = account["factor"]
    task = "deconvolved in 3D" if len(factors) == 3 else "deconvolved"
    if max(factors) == 1:
        return task
    shown = factors[:1] if len(set(factors)) == 1 else factors
    return f"{task} onto a grid {' × '.join(map(str, shown))} times as fine"


def _method(account: Account) -> str:
    iterations = _ITERATIONS.get(account.get("iterations", ""))
    solver = _SOLVERS.get(account.get("solver", ""), "")  # records of 0.3 name none
    if account["blend"] is None:
        return iterations or _PRIORS.get(account["prior"], f"the prior {account['prior']}") + solver
    words = {"adaptive": _PRIORS["adaptive"] + solver, "tv": _PRIORS["tv"]}
    words |= {"patches": _PRIORS["patch"], "fluorescence": iterations or _PRIORS["fluorescence"]}
    parts = (f"{word}, {text}" for word, text in words.items() if word in account["blend"])
    return f"a blend, {account['blend']} [{'; '.join(parts)}]"


def _blur(account: Account) -> str:
    sources = ["Gibson and Lanni 1992"] * bool(account["optics"])
    sources += ["Richards and Wolf 1959"] * (account["optics"] == "vectorial")
    text = account["blur"] + (f" after {' and '.join(sources)}" if sources else "")
    origin = account["blur_origin"]
    text += _ORIGINS.get("guides" if origin == "fitted" and not sources else origin, "")
    return text + ", changing with depth (Preza and Conchello 2004)" * account["blur_varies"]


def _noise(account: Account) -> str:
    allowed = f", allowing for {' and '.join(account['detector'])}" if account["detector"] else ""
    return account["noise"] + allowed


def _rule(account: Account) -> str:
    if account["rule"] != "whiteness" or account["whitest_mu"] is None:
        return _RULES[account["rule"]]
    if account["departure"]:
        return f"{_RULES['whiteness']}, but held away from the minimum of W by a safeguard"
    low, *others = account["mu"]
    multiple = "a small multiple of" if others else f"{low / account['whitest_mu']:.2g} times"
    return f"{_RULES['whiteness']}, at {multiple} the whitest value"


def _mu(account: Account) -> str:
    return " to ".join(f"{mu:.3g}" for mu in account["mu"])
