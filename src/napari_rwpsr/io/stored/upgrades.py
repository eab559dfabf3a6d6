"""Brings recipes and decisions from before release 0.4 up to date, as JSON values.

Their fluorescence method was another, and its μ had another scale. Each is replaced by the μ that
gives about the same sharpness, by the rms frequency of the results in `tests/release`.
"""

from typing import Any

_SCALES, _POWER = {2: 0.2, 3: 1.5}, 0.5  # μ becomes scale * μ ** power, by number of axes


def _rescaled(mu: Any, ndim: int) -> Any:
    is_number = isinstance(mu, int | float) and not isinstance(mu, bool) and mu > 0
    return _SCALES[ndim] * mu**_POWER if is_number else mu


def upgraded_recipe(stored: dict[str, Any]) -> dict[str, Any]:
    """Returns a recipe of version 1 to 3 with today's μ wherever it is surely fluorescence."""
    given = [stored.get(name) for name in ("mu", "prior", "psf")]
    count = max(len(item) if isinstance(item, list) else 1 for item in given)
    each = [item if isinstance(item, list) else [item] * count for item in given]
    ndim, mus = 3 if stored.get("spatial") == "volume" else 2, []
    for mu, prior, psf in zip(*each, strict=False):  # a run says if their lengths differ
        is_dye = isinstance(psf, dict) and psf.get("kind") == "microscope"
        is_dye = is_dye or bool(stored.get("time") or stored.get("remove_haze"))
        is_fluorescence = prior == "fluorescence" or (prior == "auto" and is_dye)
        mus.append(_rescaled(mu, ndim) if is_fluorescence else mu)
    mus += each[0][len(mus) :]
    if mus == each[0]:
        return stored
    return stored | {"mu": mus if isinstance(given[0], list) or len(set(mus)) > 1 else mus[0]}


def upgraded_decisions(stored: dict[str, Any] | None, ndim: int) -> dict[str, Any] | None:
    """Returns one channel's decisions of version 1, with today's μ and iterations."""
    if stored is None:
        return None
    if stored.get("fluorescence"):
        stored = stored | {"fluorescence": upgraded_decisions(stored["fluorescence"], ndim)}
    # A blend shows the μ of the method with the larger share.
    if "camera" not in stored and stored.get("fluorescence_share", 0) <= 0.5:
        return stored
    mus, *others = stored["curve"]
    return stored | {
        "mu": _rescaled(stored["mu"], ndim),
        "automatic_mu": _rescaled(stored["automatic_mu"], ndim),
        "curve": [[_rescaled(mu, ndim) for mu in mus], *others],
        "iterations": "trained",
        "trust": 1.0,
    }
