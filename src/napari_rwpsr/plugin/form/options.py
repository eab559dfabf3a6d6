"""The fields that say how to process: the factor and the method, and the rest folded away."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from magicgui.widgets import CheckBox, Label, SpinBox, Widget
from qtpy.QtWidgets import QLineEdit

from napari_rwpsr.core import (
    BOUNDARIES,
    MAX_FACTOR,
    NOISES,
    PRIORS,
    USER_SETTINGS,
    PhotonNoise,
    Settings,
)
from napari_rwpsr.job.choices import Choices
from napari_rwpsr.plugin.toolkit.fields import Choice, Numbers, row, wrapped

RULE_NAMES = {"whiteness": "whiteness", "discrepancy": "discrepancy", "gcv": "GCV"}
_RULES = RULE_NAMES | {"fixed": "a fixed value"}
_STORED = "as in the recipe"
_AUTOMATIC = "automatic"
_AUTOMATIC_PRIOR = {_AUTOMATIC: "Automatic"}
_SAME = 0
_FACTOR = Settings().factors[0]


# Each other setting gets the field that its declaration calls for, under More options.
_WITH_OWN_FIELDS = ("factor", "psf", "prior", "mu", "noise", "pixel_size", "unit", "nodata")
_PLAIN = [name for name in reversed(USER_SETTINGS) if name not in _WITH_OWN_FIELDS]


def field_for(name: str) -> Any:
    """Returns a tick, a list or a field of numbers for one of `Choices`, as it is declared."""
    field, options = Choices.model_fields[name], Choices.options_of(name)
    title, tooltip = field.title or name, escape(field.description or "")
    if field.annotation is bool:
        return CheckBox(text=title, tooltip=wrapped(tooltip))
    return (
        Choice(title, tooltip, options) if isinstance(options, Mapping) else Numbers(title, tooltip)
    )


def factor_box(label: str, tooltip: str, value: int = _FACTOR) -> SpinBox:
    return SpinBox(label=label, tooltip=wrapped(tooltip), value=value, min=1, max=MAX_FACTOR)


def _methods() -> dict[str, str]:
    return {name: prior.label for name, prior in PRIORS.items() if prior.label is not None}


def _all_methods() -> dict[str, str]:
    """Returns the label of every prior by its name, with the usual methods first."""
    others = {name: f"{name.capitalize()} prior" for name in PRIORS if name not in _methods()}
    return _methods() | others


def _with_advice(opening: str, titles: dict[str, str]) -> str:
    lines = (
        f"<b>{escape(text)}</b>: {escape(PRIORS[name].advice)}" for name, text in titles.items()
    )
    return "<br>".join([opening, *lines])


def method_choice() -> Choice:
    choice = Choice("Method", _with_advice("Each one tunes itself.", _methods()), _methods())
    choice.value = Settings.prior
    return choice


class OptionFields:
    def __init__(self) -> None:
        self.factor = factor_box("Factor", Choices.model_fields["factor"].description or "")
        self.z_factor = factor_box("Factor in z", "How many result slices each slice becomes.", 1)
        self.factor_is_chosen = False  # by the user or a recipe, and so no longer suggested
        self.x_factor = Choice(
            "Factor in x",
            "For pixels that are not square.",
            {_SAME: "as in y"} | {factor: str(factor) for factor in range(1, MAX_FACTOR + 1)},
        )
        # Connected before the row is, whose signal has the form suggest a factor again.
        for field in (self.factor, self.z_factor, self.x_factor):
            field.changed.connect(self._factor_chosen)
        self._in_z = Label(value="in z")
        self._in_z.native.setStyleSheet("min-width: 0")
        self.factor_row = row("Factor", self.factor, self._in_z, self.z_factor)
        for box in (self.factor, self.z_factor):
            self.factor_row.native.layout().setStretchFactor(box.native, 1)
        opening = "Each one tunes itself. Automatic takes the best for this kind of image."
        self.method = Choice("Method", _with_advice(opening, _all_methods()), _all_methods())
        self.rule = Choice(
            "Choose μ by",
            "μ sets how closely the result follows the data: low is smooth, high is sharp but "
            "noisy. Whiteness picks the μ that leaves only noise behind, and is the safest.",
            _RULES,
        )
        self.mu = Numbers("μ", "The fixed μ. For one per channel, put semicolons between them.")
        self.noise = Choice(
            "Noise",
            "In dim fluorescence images bright parts are noisier than dark ones. Allowing for "
            "that is slower. It helps where dim areas hold detail, but smooths isolated spots. "
            "Measured also allows for noise that neighbouring pixels share. The automatic and "
            "fluorescence methods always measure it.",
            NOISES,
        )
        self.photons = Numbers(
            "Variance",
            "“gain, intercept”, if you know that variance = gain × value + intercept.",
            blank="estimated",
        )
        self.plain = {name: field_for(name) for name in _PLAIN}
        self.plain["noise_std"].hint("estimated")
        self.refines_anyway = CheckBox(
            text=self.plain["refine_psf"].text, value=True, enabled=False
        )
        self.refines_anyway.tooltip = wrapped("The automatic blur does. Press Edit to change that.")
        ticks = [field for field in self.plain.values() if isinstance(field, CheckBox)]
        others = [field for field in self.plain.values() if not isinstance(field, CheckBox)]
        own = self.noise, self.photons, self.rule, self.mu
        self.folded: list[Widget] = [self.refines_anyway, *ticks, *own, *others, self.x_factor]
        self._stored = Settings()
        self.show(self._stored)
        self.make_automatic()

    def make_automatic(self) -> None:
        self.method.value, self.factor_is_chosen = _AUTOMATIC, False

    def _factor_chosen(self) -> None:
        self.factor_is_chosen = True

    def suggest_factor(self, factor: int) -> None:
        if not self.factor_is_chosen and factor != self.factor.value:
            with self.factor.changed.blocked():
                self.factor.value = factor
            self.factor.native.findChild(QLineEdit).deselect()

    def _can_remove_haze(self, volume: bool) -> bool:
        prior = PRIORS.get(self.method.value)
        return not volume and (prior is None or prior.runs_fluorescence)

    def arrange(self, volume: bool, has_optics: bool = False) -> None:
        self.plain["refine_psf"].visible = has_optics
        self.plain["remove_haze"].visible = self._can_remove_haze(volume)
        self.plain["tau"].visible = self.rule.value in ("discrepancy", _STORED)
        self._in_z.visible = self.z_factor.visible = volume
        self.mu.visible = self.rule.value == "fixed"
        self.photons.visible = self.noise.value == "poisson"

    def say_what_runs(self, settings: Sequence[Settings], blur_is_automatic: bool) -> None:
        """Relabels the noise, border and floor fields where the method overrides their defaults."""
        chosen = [(one, at) for one in settings for at in range(len(one.methods))]
        measures = any(one.method(at).measures_detector for one, at in chosen)
        counts_photons = bool(chosen) and all(
            one.method(at).name in ("fluorescence", "richardson-lucy")
            or (one.method(at).name == "auto" and one.options(at).is_fluorescence)
            for one, at in chosen
        )
        self.noise.offer(NOISES | ({"gaussian": "as this method measures it"} if measures else {}))
        self.plain["boundary"].offer(
            BOUNDARIES | ({"reflect": "unknown"} if counts_photons else {})
        )
        measured = "measured" if counts_photons else "measured, if fluorescence"
        self.plain["floor"].hint(measured if measures else "no limit")
        self.refines_anyway.visible = blur_is_automatic and any(s.refine_psf for s in settings)

    def factors(self, volume: bool) -> tuple[int, ...]:
        down, across = self.factor.value, self.x_factor.value or self.factor.value
        return (self.z_factor.value, down, across) if volume else (down, across)

    def given(self, volume: bool) -> dict[str, Any]:
        """Returns the settings that are not at their defaults, and the method if one is chosen."""
        values = {"mu": self._mu(), "noise": self._noise()} | {
            name: field.optional() if isinstance(field, Numbers) else field.value
            for name, field in self.plain.items()
        }
        values["remove_haze"] = values["remove_haze"] and self._can_remove_haze(volume)
        given = {
            name: one for name, one in values.items() if one not in (None, getattr(Settings, name))
        }
        if self.method.value != _AUTOMATIC:
            given["prior"] = (
                self._stored.prior if self.method.value == _STORED else self.method.value
            )
        return given

    def _mu(self) -> Any:
        if self.rule.value != "fixed":
            return self._stored.mu if self.rule.value == _STORED else self.rule.value
        values = self.mu.per_channel()
        if any(isinstance(value, tuple) for value in values):
            raise ValueError("μ takes one number per channel, with semicolons between them.")
        return values[0] if len(values) == 1 else tuple(values)

    def _noise(self) -> str | PhotonNoise:
        given = self.photons.optional() if self.noise.value == "poisson" else None
        if given is None:
            return self.noise.value
        if isinstance(given, tuple) and len(given) > 2:
            raise ValueError("Variance takes a gain and an intercept, such as “2, 100”.")
        return PhotonNoise(*given) if isinstance(given, tuple) else PhotonNoise(given)

    def show(self, recipe: Settings) -> None:
        self._stored = recipe
        *depth, self.factor.value, across = recipe.factors
        self.z_factor.value = depth[0] if depth else 1
        self.x_factor.value = _SAME if across == self.factor.value else across
        self.factor_is_chosen = True
        priors = _AUTOMATIC_PRIOR | _all_methods()
        if isinstance(recipe.prior, str):
            self.method.offer(priors, recipe.prior)
        else:
            self.method.offer(priors | {_STORED: _STORED}, _STORED)
        self._show_rule(recipe.mu if isinstance(recipe.mu, tuple) else (recipe.mu,))
        known = recipe.noise if isinstance(recipe.noise, PhotonNoise) else None
        self.noise.value = "poisson" if known else recipe.noise
        self.photons.put((known.gain, known.intercept) if known else None)
        for name, field in self.plain.items():
            if isinstance(field, Numbers):
                field.put(getattr(recipe, name))
            else:
                field.value = getattr(recipe, name)

    def _show_rule(self, rules: tuple[str | float, ...]) -> None:
        names = {rule if isinstance(rule, str) else "fixed" for rule in rules}
        mixed = {_STORED: _STORED} if len(names) > 1 else {}
        self.rule.offer(_RULES | mixed, next(iter(mixed or names)))
        if names == {"fixed"}:
            self.mu.put(*map(float, rules))

    def changed_count(self) -> int:
        """Returns how many of the fields under More options differ from their defaults."""
        try:
            changed = self.given(volume=False).keys() - {"prior", "refine_psf"}
        except ValueError:  # a field that cannot be read has been changed
            return 1
        return len(changed) + (self.x_factor.value != _SAME)
