"""The fields that say how to process: the factor and the method, and the rest folded away."""

from collections.abc import Sequence
from html import escape
from typing import Any

from magicgui.widgets import CheckBox, Label, SpinBox, Widget
from qtpy.QtWidgets import QLineEdit

from napari_rwpsr.core import MAX_FACTOR, PRIORS, PhotonNoise, Settings
from napari_rwpsr.plugin.toolkit.fields import Choice, Numbers, row, wrapped

RULE_NAMES = {"whiteness": "whiteness", "discrepancy": "discrepancy", "gcv": "GCV"}
_RULES = RULE_NAMES | {"fixed": "a fixed value"}
_STORED = "as in the recipe"
_AUTOMATIC = "automatic"
_AUTOMATIC_PRIOR = {_AUTOMATIC: "Automatic"}
_NOISES = {"gaussian": "the same everywhere", "poisson": "photon noise", "measured": "measured"}
_BORDERS = {"reflect": "mirror", "periodic": "wrap around"}
_SAME = 0
_FACTOR = Settings().factors[0]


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
        self.factor = factor_box(
            "Factor",
            "How many times finer the result's pixels are. 1 keeps the pixels and only deblurs.",
        )
        self.z_factor = factor_box("Factor in z", "How many result slices each slice becomes.", 1)
        self._in_z = Label(value="in z")
        self._in_z.native.setStyleSheet("min-width: 0")
        self.factor_row = row("Factor", self.factor, self._in_z, self.z_factor)
        for box in (self.factor, self.z_factor):
            self.factor_row.native.layout().setStretchFactor(box.native, 1)
        self.factor_is_chosen = False  # by the user or a recipe, and so no longer suggested
        self.factor.changed.connect(self._factor_chosen)
        self.x_factor = Choice(
            "Factor in x",
            "For pixels that are not square.",
            {_SAME: "as in y"} | {factor: str(factor) for factor in range(1, MAX_FACTOR + 1)},
        )
        opening = "Each one tunes itself. Automatic takes the best for this kind of image."
        self.method = Choice("Method", _with_advice(opening, _all_methods()), _all_methods())
        self.rule = Choice(
            "Choose μ by",
            "μ sets how closely the result follows the data: low is smooth, high is sharp but "
            "noisy. Whiteness picks the μ that leaves only noise behind, and is the safest.",
            _RULES,
        )
        self.mu = Numbers("μ", "The fixed μ. For one per channel, put semicolons between them.")
        self.tau = Numbers("τ", "What is left behind, as a multiple of the noise level.")
        self.noise = Choice(
            "Noise",
            "In dim fluorescence images bright parts are noisier than dark ones. Allowing for "
            "that is slower. It helps where dim areas hold detail, but smooths isolated spots. "
            "Measured also allows for noise that neighbouring pixels share. The automatic and "
            "fluorescence methods always measure it.",
            _NOISES,
        )
        self.noise_std = Numbers(
            "Noise level", "The noise's standard deviation in grey levels.", blank="estimated"
        )
        self.photons = Numbers(
            "Variance",
            "“gain, intercept”, if you know that variance = gain × value + intercept.",
            blank="estimated",
        )
        self.floor = Numbers(
            "Lowest value",
            "The result never goes below this, such as 0 or the camera's offset. It is slower.",
            blank="no limit",
        )
        self.boundary = Choice(
            "Borders",
            "What lies beyond the edges. Wrap around only if the image truly repeats.",
            _BORDERS,
        )
        self.sampling = Choice(
            "A pixel is",
            "Cameras and satellites average over each pixel's area. Point samples are rare "
            "outside simulations.",
            {"area": "an average over its area", "point": "a point sample"},
        )
        self.share_mu = CheckBox(
            text="One μ for all slices of a channel",
            tooltip=wrapped("Keeps a time series or a z-stack from flickering."),
        )
        self.mend_flaws = CheckBox(
            text="Mend pixels that are not image",
            tooltip=wrapped(
                "Keeps hot, dead, saturated and filled-in pixels, cosmic rays and stuck lines from "
                "spoiling the result. The panel says what was found."
            ),
        )
        self.refine_psf = CheckBox(
            text="Fit the optics to the image",
            tooltip=wrapped(
                "Finds the depth, spherical aberration and astigmatism that a stack really has. "
                "What you typed is kept. The automatic blur always does this."
            ),
        )
        self.refines_anyway = CheckBox(text=self.refine_psf.text, value=True, enabled=False)
        self.refines_anyway.tooltip = wrapped("The automatic blur does. Press Edit to change that.")
        self.remove_haze = CheckBox(
            text="Leave out the haze",
            tooltip=wrapped(
                "For single widefield planes of a thick sample: out-of-focus light is left out. "
                "So is most of any object that is over five times as wide as the blur."
            ),
        )
        self.folded: list[Widget] = [
            self.refine_psf,
            self.refines_anyway,
            self.remove_haze,
            self.mend_flaws,
            self.rule,
            self.mu,
            self.tau,
            self.noise,
            self.photons,
            self.noise_std,
            self.floor,
            self.x_factor,
            self.boundary,
            self.sampling,
            self.share_mu,
        ]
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
        conditional = {
            "refine_psf": has_optics,
            "remove_haze": self._can_remove_haze(volume),
            "_in_z": volume,
            "z_factor": volume,
            "mu": self.rule.value == "fixed",
            "tau": self.rule.value in ("discrepancy", _STORED),
            "photons": self.noise.value == "poisson",
        }
        for name, shown in conditional.items():
            getattr(self, name).visible = shown

    def say_what_runs(self, settings: Sequence[Settings], blur_is_automatic: bool) -> None:
        """Relabels the noise, border and floor fields where the method overrides their defaults."""
        chosen = [(one, at) for one in settings for at in range(len(one.methods))]
        measures = any(one.method(at).measures_detector for one, at in chosen)
        counts_photons = bool(chosen) and all(
            one.method(at).name in ("fluorescence", "richardson-lucy")
            or (one.method(at).name == "auto" and one.options(at).is_fluorescence)
            for one, at in chosen
        )
        self.noise.offer(_NOISES | ({"gaussian": "as this method measures it"} if measures else {}))
        self.boundary.offer(_BORDERS | ({"reflect": "unknown"} if counts_photons else {}))
        measured = "measured" if counts_photons else "measured, if fluorescence"
        self.floor.hint(measured if measures else "no limit")
        self.refines_anyway.visible = blur_is_automatic and any(s.refine_psf for s in settings)

    def values(self, volume: bool) -> dict[str, Any]:
        """Returns keywords for `Settings`, with None for a prior left to the automatic plan."""
        factor, tau = self.factor.value, self.tau.optional()
        factors: tuple[int, ...] = (factor, self.x_factor.value or factor)
        if volume:
            factors = (self.z_factor.value, *factors)
        return {
            "factor": factor if len(set(factors)) == 1 else factors,
            "prior": self._prior(),
            "mu": self._mu(),
            "tau": Settings.tau if tau is None else tau,
            "noise": self._noise(),
            "noise_std": self.noise_std.optional(),
            "floor": self.floor.optional(),
            "boundary": self.boundary.value,
            "sampling": self.sampling.value,
            "share_mu": self.share_mu.value,
            "mend_flaws": self.mend_flaws.value,
            "remove_haze": self.remove_haze.value and self._can_remove_haze(volume),
        }

    def _prior(self) -> Any:
        if self.method.value == _AUTOMATIC:
            return None
        return self._stored.prior if self.method.value == _STORED else self.method.value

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
        for name in ("tau", "noise_std", "floor"):
            getattr(self, name).put(getattr(recipe, name))
        for name in ("boundary", "sampling", "share_mu", "mend_flaws", "refine_psf", "remove_haze"):
            getattr(self, name).value = getattr(recipe, name)

    def _show_rule(self, rules: tuple[str | float, ...]) -> None:
        names = {rule if isinstance(rule, str) else "fixed" for rule in rules}
        mixed = {_STORED: _STORED} if len(names) > 1 else {}
        self.rule.offer(_RULES | mixed, next(iter(mixed or names)))
        if names == {"fixed"}:
            self.mu.put(*map(float, rules))

    def changed_count(self) -> int:
        """Returns how many of the fields under More options differ from their defaults."""
        defaults = {
            "rule": Settings.mu,
            "noise": Settings.noise,
            "noise_std": "",
            "floor": "",
            "x_factor": _SAME,
            "boundary": Settings.boundary,
            "sampling": Settings.sampling,
            "share_mu": Settings.share_mu,
            "mend_flaws": Settings.mend_flaws,
            "remove_haze": Settings.remove_haze,
        }
        return sum(getattr(self, name).value != value for name, value in defaults.items())
