"""The fields that say how to process, made from the declarations in `Choices`, and their words.

The core's messages name Python's arguments and flags, for which the form has its own labels.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from html import escape
from typing import Any

from napari_rwpsr.core.priors.table import PRIORS
from napari_rwpsr.core.psf.microscope import OPTICS
from napari_rwpsr.core.run.settings import BOUNDARIES, NOISES, Settings
from napari_rwpsr.core.support.limits import MAX_FACTOR
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY
from napari_rwpsr.io.reading import SERIES_REMEDY
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.plugin.parts import AUTOMATIC, Choice, Numbers, Tick, row
from napari_rwpsr.plugin.work.source import Source

RULE_NAMES = {"whiteness": "whiteness", "discrepancy": "discrepancy", "gcv": "GCV"}
FACTORS = {factor: str(factor) for factor in range(1, MAX_FACTOR + 1)}
_FIRST_METHODS = ("gradient", "richardson-lucy")  # beside Automatic; the rest are folded away
# Any other setting with a title gets the field that its declaration calls for, under More options.
_OF_THE_IMAGE = "volume", "time", "fuse", "pixel_size", "unit", "nodata"
_PLACED = "factor", "prior", "mu", "psf", "refine_psf", "alignment", *_OF_THE_IMAGE
_FOR_DYES = "fluorescence", "richardson-lucy"
_AUTOMATIC = (
    "<b>Automatic</b> takes Fluorescence for dyes, an instant method for transmitted light and "
    "large scenes, and otherwise a blend of three methods."
)
_NOISE = (
    "In dim images bright parts are noisier than dark ones. Allowing for that photon noise is "
    "slower. Measured also allows for noise that neighbouring pixels share."
)
_PHRASES = {
    re.escape(AXES_REMEDY): "If that is wrong, change Slices, or Channels under More options.",
    re.escape(SERIES_REMEDY): "Choose another under Scene.",
    r"the adaptive method and a PSF from the image \(.*\)": "“transmitted” as its Emission",
    r"name its axes \(--axes TYX\)": "change Channels",
    r" \(--[a-z-]+\)": "",
    "another output, or pass --overwrite": "another folder for the results",
    "pass --recursive": "tick “Also the subfolders”",
    r"psf has (\d+) entries": r"The PSF has \1 values",
    r"mu has (\d+) entries": r"μ has \1 values",
    r"Give one per channel, and name the channel_axis\.": "Give one, or one for each.",
    r"give pixel_size as z,y,x, or take it as planes": "type its z step too, or change Slices",
    r"([Cc]hange) axes( \(a volume takes axes=\(-3, -2, -1\)\))?": r"\1 Slices",
    r'needs the prior "fluorescence" or "auto"': "needs the Automatic or the Fluorescence method",
    r"[Tt]he psf's (sigma|fwhm)": "Width",
    r"[Tt]he psf's na\b": "NA",
    r"[Tt]he psf's mtf": "MTF",
    r"[Tt]he psf's image": "The PSF layer",
    r"[Tt]he psf's (?=[a-z]+_)": "",
}
_TITLES = {
    name: f"“{field.title}”" if field.annotation is bool else field.title
    for name, field in Choices.model_fields.items()
    if field.title
} | {name: optic.label.split(" (")[0] for name, optic in OPTICS.items()}
_SYMBOLS = "mu", "nodata", "psf", "tau"
_NAMES = {
    # Names such as "factor" and "noise" are plain words too, and stay as they are.
    **{name: _TITLES[name] for name in _TITLES if "_" in name or name in _SYMBOLS},
    "time_axis": _TITLES["time"],
    "channel_axis": "Channels",
    "diameter_nm": "Beads",
    "blur": "PSF",
    "prior": "method",
}
_NAME = re.compile(rf"(?<![\w/\\.“-])({'|'.join(_NAMES)})(?![\w/\\”-]|\.\w)")


def field_for(name: str, options: Mapping[Any, str] | None = None, tooltip: str = "") -> Any:
    """Returns a tick, a list or a field of numbers for one of `Choices`, as it is declared."""
    field, declared = Choices.model_fields[name], Choices.options_of(name)
    title, tooltip = field.title or name, tooltip or escape(field.description or "")
    if field.annotation is bool:
        return Tick(title, tooltip, field.default)
    offered = options or declared
    if isinstance(offered, Mapping):
        return Choice(title, tooltip, offered)
    return Numbers(title, tooltip)


def method_field(names: Sequence[str], first: str = "", about: str = "") -> Choice:
    """Returns a list of these methods, after an entry `first` that chooses none of them."""
    labels = {name: PRIORS[name].label or f"{name.capitalize()} prior" for name in names}
    advice = (f"<b>{escape(labels[name])}</b>: {escape(PRIORS[name].advice)}" for name in names)
    tooltip = "<br>".join([f"Each method tunes itself. {about}", *advice])
    return field_for("prior", ({AUTOMATIC: first} if first else {}) | labels, tooltip)


class OptionFields:
    def __init__(self) -> None:
        self.factor = field_for("factor", {AUTOMATIC: "Automatic"} | FACTORS)
        self.z_factor = Choice("Factor in z", "How many result slices each slice becomes.", FACTORS)
        self.method = method_field(_FIRST_METHODS, "Automatic", _AUTOMATIC)
        self.other = method_field([name for name in PRIORS if name not in _FIRST_METHODS], "None")
        self.other.label = "Other method"
        self._methods, self._others = self.method.entries, self.other.entries
        self.method.offer(self._others | self._methods, AUTOMATIC)  # so that it knows them all
        self.other.changed.connect(self._other_chosen)
        self.rule = field_for(
            "mu",
            RULE_NAMES,
            "μ sets how closely the result follows the data: low is smooth, high is sharp but "
            "noisy. Whiteness picks the μ that leaves only noise behind.",
        )
        self.mu = Numbers(
            "μ", "A fixed μ, or one per channel with semicolons.", "or a number", RULE_NAMES
        )
        titled = (name for name, field in Choices.model_fields.items() if field.title)
        self.plain = {name: field_for(name) for name in titled if name not in _PLACED}
        self.plain["noise"] = field_for("noise", NOISES, _NOISE)
        self.plain["noise_std"].hint("estimated")
        self.plain["tau"].hint(f"{Settings.tau:g}")
        ticks_last = sorted(self.plain.values(), key=lambda field: isinstance(field, Tick))
        self.folded = [self.other, row("μ", self.rule, self.mu), self.z_factor, *ticks_last]
        self._unused: list[str] = []  # the names in `plain` that do not apply
        self._suggested = Settings().factors[-1]

    def _other_chosen(self, name: str) -> None:
        if name or self.method.value not in self._methods:
            self.method.value = name

    def list_methods(self, may_glow: bool, planned: object) -> None:
        """Offers the methods that suit the image. `planned` is what Automatic stands for."""
        method, unsuited = self.method.value, () if may_glow else _FOR_DYES
        self.method.narrow_to({k: text for k, text in self._methods.items() if k not in unsuited})
        # Where Automatic is the method "auto", a second entry for it would only puzzle.
        twin = "auto" if planned == "auto" and method != "auto" else None
        with self.other.changed.blocked():
            self.other.offer({k: text for k, text in self._others.items() if k != twin}, method)

    def arrange(self, source: Source | None, volume: bool, factor: int) -> None:
        """Shows what applies to this image. `factor` is the one that Automatic stands for."""
        self._suggested, method = factor, self.method.value
        first = "Automatic" if self.factor.words else f"{factor} (automatic)"
        self.factor.narrow_to({AUTOMATIC: first} | FACTORS)
        self.z_factor.visible = volume
        has_haze = method not in PRIORS or PRIORS[method].runs_fluorescence
        applies = {
            "remove_haze": has_haze and not (volume or (source and source.is_map)),
            "tau": "discrepancy" in f"{self.rule.value} {self.mu.value}",
            "share_mu": source is not None and source.ndim > 2,
        }
        self._unused = [name for name, is_used in applies.items() if not is_used]
        for name, is_used in applies.items():
            self.plain[name].visible = is_used

    def say_what_runs(self, settings: Sequence[Settings]) -> None:
        """Relabels the noise, border and floor fields where the method overrides their defaults."""
        chosen = [(one, at) for one in settings for at in range(len(one.methods))]
        measures = any(one.method(at).measures_detector for one, at in chosen)
        counts_photons = bool(chosen) and all(
            (name := one.method(at).name) in _FOR_DYES
            or (name == "auto" and one.options(at).is_fluorescence)
            for one, at in chosen
        )
        noise, boundary = self.plain["noise"], self.plain["boundary"]
        noise.narrow_to(NOISES | ({"gaussian": "as this method measures it"} if measures else {}))
        boundary.offer(BOUNDARIES | ({"reflect": "unknown"} if counts_photons else {}))
        measured = "measured" if counts_photons else "measured, if fluorescence"
        self.plain["floor"].hint(measured if measures else "no limit")

    def given(self, volume: bool) -> dict[str, Any]:
        """Returns the method if one is chosen, and the settings that are not at their defaults."""
        values = {name: one.get() for name, one in self.plain.items() if name not in self._unused}
        values["mu"] = self.mu.get_each() if self.mu.words else self.rule.value
        declared = Choices.model_fields
        given = {
            name: one for name, one in values.items() if one not in (None, declared[name].default)
        }
        if self.method.get():
            given["prior"] = self.method.get()
        if self.factor.get() or (volume and self.z_factor.words):
            given["factor"] = self.factors(volume) if volume else self.factor.get()
        return given

    def factors(self, volume: bool) -> tuple[int, ...]:
        plane = self.factor.get() or self._suggested
        pair = plane if isinstance(plane, tuple) else (plane, plane)
        return (self.z_factor.value, *pair) if volume else pair

    def show(self, recipe: Settings) -> None:
        *depth, down, across = recipe.factors
        self.z_factor.put(depth[0] if depth else 1)
        self.factor.put(down if down == across else (down, across))
        self.method.put(recipe.prior)
        rules = recipe.mu if isinstance(recipe.mu, tuple) else (recipe.mu,)
        is_one_rule = len(set(rules)) == 1 and isinstance(rules[0], str)
        self.rule.put(rules[0] if is_one_rule else None)
        self.mu.put(*(() if is_one_rule else rules))
        for name, field in self.plain.items():
            value = getattr(recipe, name, None)
            field.put(None if value == Choices.model_fields[name].default else value)


def in_form_words(text: str, kept: Collection[str] = ()) -> str:
    """Returns a message with argument names replaced by the form's labels.

    `kept` holds the user's own names, such as those of layers, which must not be rewritten.
    """
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    if any(name in text and _NAME.search(name) for name in kept):
        return text
    text = _NAME.sub(lambda found: _NAMES[found[1]], text)
    return re.sub(r"^(image|PSF)(?= has| must)", r"The \1", text)


def is_asked_by_the_form(warning: str) -> bool:
    """Whether a warning concerns only the scene or the axes, for which the form has fields."""
    return warning.endswith((AXES_REMEDY, SERIES_REMEDY))
