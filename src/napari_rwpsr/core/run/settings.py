"""The one validated settings object behind the function, the form, the command and recipes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.priors.base import Options, Prior
from napari_rwpsr.core.priors.quadratic import KernelPrior
from napari_rwpsr.core.priors.table import PRIORS, checked_prior, prior_for
from napari_rwpsr.core.psf.base import PSF, Grid, as_kernel
from napari_rwpsr.core.psf.chromatic import ChannelShift
from napari_rwpsr.core.psf.gaussian import GaussianPSF
from napari_rwpsr.core.psf.microscope import MicroscopePSF
from napari_rwpsr.core.support import checks
from napari_rwpsr.core.support.checks import Checked, about, micrometres_per
from napari_rwpsr.core.support.limits import MAX_FACTOR, TooLargeError
from napari_rwpsr.core.whiteness.selection import RULES

NOISES = {"gaussian": "the same everywhere", "poisson": "photon noise", "measured": "measured"}
BOUNDARIES = {"reflect": "mirror", "periodic": "wrap around"}
SAMPLINGS = {"area": "an average over its area", "point": "a point sample"}
DEFAULT_PSF = GaussianPSF(0.3)
AUTO_PSF = "auto"  # the api replaces it with an estimate; until then it counts as the default
PER_CHANNEL = ("psf", "prior", "mu", "zero", "alignment")  # may have a value for each
_HAZE_OF_A_VOLUME = (
    "remove_haze is for single planes. In a volume the fluorescence method returns the haze to its "
    "source unasked, so turn remove_haze off."
)


def _listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _at(value: Any, channel: int) -> Any:
    return value[channel] if isinstance(value, tuple) else value


def _each(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    """Returns a check of one value, or of each in a sequence."""
    return lambda name, value: (
        tuple(check(name, item) for item in value)
        if checks.is_sequence(value)
        else check(name, value)
    )


def _factor(name: str, value: Any) -> int:
    factor = checks.integer(name, value)
    if factor < 1:
        raise ValueError(f"factor must be at least 1, not {factor}. Use 1 to deconvolve only.")
    if factor > MAX_FACTOR:
        raise TooLargeError(f"factor must be at most {MAX_FACTOR}, not {factor}. Try 2 to 4.")
    return factor


def _mu(name: str, value: Any) -> str | float:
    if isinstance(value, str):
        return checks.choice(name, value, RULES, " or a positive number")
    return checks.number(name, value, above=0)


def _noise(name: str, value: Any) -> str | PhotonNoise:
    is_model = isinstance(value, PhotonNoise)
    return value if is_model else checks.choice(name, value, list(NOISES), " or a PhotonNoise")


def _shift(name: str, value: Any) -> ChannelShift:
    if not isinstance(value, ChannelShift):
        raise ValueError(f"{name} must be what measure_alignment returns for an image of beads.")
    return value


def _axes(name: str, value: Any) -> tuple[int, ...]:
    axes = value if checks.is_sequence(value) else (value,)
    if not len(axes):
        raise ValueError("axes is empty. Name the spatial axes, such as axes=(-2, -1).")
    return tuple(checks.integer("Each of axes", axis) for axis in axes)


def _unit(name: str, value: Any) -> str:
    micrometres_per(value)
    return value


def _nodata(name: str, value: Any) -> float | None:
    always_missing = isinstance(value, float | np.floating) and not np.isfinite(value)
    return None if always_missing else checks.number(name, value)


def _shown(title: str, description: str) -> Any:
    """Gives a setting its label in the form, and the text of its tooltip and its flag's help."""
    return Field(title=title, description=description)


_positive = partial(checks.number, above=0)
_Flag = Annotated[bool, Checked(checks.flag)]
_Axis = Annotated[int | None, Checked.optional(checks.integer)]


@dataclass(frozen=True, eq=False)
class Settings:
    """Every choice that shapes a result. `super_resolve` documents the fields for Python.

    Sequences become tuples. A tuple in `psf`, `prior`, `mu`, `zero` or `alignment` is per channel.
    A field with a title is the user's to set: recipes hold it, and it has a flag. The image
    supplies the others.
    """

    factor: Annotated[
        int | tuple[int, ...],
        Checked(_each(_factor)),
        _shown("Factor", "How many times finer the result's pixels are. 1 only deblurs."),
    ] = 2
    psf: Annotated[
        PSF | np.ndarray | str | tuple[PSF | np.ndarray | str, ...],
        Checked(),  # in __post_init__, since a nested list can only be read with the axes
        _shown("PSF", "How the instrument blurs one point."),
    ] = DEFAULT_PSF
    prior: Annotated[
        str | KernelPrior | tuple[str, ...],
        Checked(lambda _, value: checked_prior(value), PRIORS),
        _shown("Method", "Each one tunes itself."),
    ] = "gradient"
    mu: Annotated[
        str | float | tuple[str | float, ...],
        Checked(_each(_mu)),
        _shown("μ", f"A rule ({', '.join(RULES)}) or a number; or one for each channel."),
    ] = "whiteness"
    noise: Annotated[
        str | PhotonNoise,
        Checked(_noise),
        _shown("Noise", f"One of {', '.join(NOISES)}, or photons:gain=X:intercept=X."),
    ] = "gaussian"
    boundary: Annotated[
        str,
        Checked.among(BOUNDARIES),
        _shown("Borders", "What lies beyond the edges. Wrap around only if the image repeats."),
    ] = "reflect"
    sampling: Annotated[
        str,
        Checked.among(SAMPLINGS),
        _shown("A pixel is", "Cameras average over each pixel's area. Point samples are rare."),
    ] = "area"
    axes: Annotated[tuple[int, ...], Checked(_axes)] = (-2, -1)
    channel_axis: _Axis = None
    alpha: _Flag = False
    share_mu: Annotated[
        _Flag, _shown("One μ for all slices of a channel", "Keeps a series from flickering.")
    ] = True
    pixel_size: Annotated[
        float | tuple[float, ...] | None,
        Checked.optional(partial(checks.numbers, above=0)),
        _shown(
            "Pixel size", "Of an input pixel, in place of the image's own. A volume's is z, y, x."
        ),
    ] = None
    unit: Annotated[str, Checked(_unit), _shown("Unit", "The unit of that pixel size.")] = "um"
    nodata: Annotated[
        float | None,
        Checked.optional(_nodata),
        _shown("No data", "The value of missing pixels, in place of the image's own."),
    ] = None
    floor: Annotated[
        float | None,
        Checked.optional(checks.number),
        _shown("Lowest value", "The result stays above this, such as 0 or the camera's offset."),
    ] = None
    noise_std: Annotated[
        float | None,
        Checked.optional(_positive),
        _shown("Noise level", "The noise's standard deviation in grey levels, if it is known."),
    ] = None
    tau: Annotated[
        float,
        Checked(_positive),
        _shown("τ", "What the discrepancy rule leaves behind, as a multiple of the noise level."),
    ] = 1.0
    colours: _Flag = False
    mend_flaws: Annotated[
        _Flag,
        _shown(
            "Mend pixels that are not image",
            "Keeps hot, dead, saturated and filled-in pixels, cosmic rays and stuck lines from "
            "spoiling the result.",
        ),
    ] = True
    refine_psf: Annotated[
        _Flag,
        _shown(
            "Fit the optics to the image",
            "Finds the aberrations that a stack really has, or measures a band's PSF against "
            "its guides. The automatic PSF always does.",
        ),
    ] = False
    remove_haze: Annotated[
        _Flag,
        _shown(
            "Leave out the haze",
            "For single widefield planes: out-of-focus light is left out. So is most of any "
            "object that is over five times as wide as the PSF.",
        ),
    ] = False
    time_axis: _Axis = None
    fuse: Annotated[
        _Flag,
        _shown(
            "Fuse the frames into one image",
            "For a burst, a drifting movie of a still sample, or many dates of one place. Shifts "
            "by parts of a pixel give finer detail, and what disagrees is left out.",
        ),
    ] = False
    alignment: Annotated[
        ChannelShift | tuple[ChannelShift, ...] | None,
        Checked.optional(_each(_shift)),
        _shown(
            "Align by beads",
            "Corrects the shift between colours that an image of multicolour beads shows. Never "
            "give the specimen, which would manufacture colocalisation.",
        ),
    ] = None
    zero: Annotated[
        float | tuple[float | None, ...] | None,
        Checked(_each(Checked.optional(checks.number).check)),
    ] = None

    def __post_init__(self) -> None:
        checks.validate(self)
        name, given = "psf", vars(self)["psf"]  # `name` is the setting that an error concerns
        try:
            is_listed = _is_per_channel(given, len(self.axes))
            vars(self)["psf"] = tuple(map(_psf, given)) if is_listed else _psf(given)
            for name in ("factor", "pixel_size"):
                checks.per_axis(name, getattr(self, name), len(self.axes))
        except ValueError as error:
            raise about(name, error) from None
        for name, problem in self._conflicts():
            raise about(name, ValueError(problem))

    def _conflicts(self) -> Iterator[tuple[str, str]]:
        """Yields each setting that does not go with the others, and why."""
        if self.remove_haze and len(self.axes) != 2:
            yield "remove_haze", _HAZE_OF_A_VOLUME
        for name, asked in (("remove_haze", self.remove_haze), ("time_axis", self.joins_frames)):
            if asked and not any(method.runs_fluorescence for method in self.methods):
                yield name, f'{name} needs the prior "fluorescence" or "auto". Choose one.'
        if self.joins_frames and "gcv" in _listed(self.mu):
            yield "mu", "GCV cannot choose mu for joined frames. Use whiteness, or no time_axis."
        if self.alignment is not None and len(self.axes) not in (2, 3):
            yield "alignment", "alignment is for planes and volumes only."
        if self.fuse and (problem := self._against_fusing()):
            yield "fuse", problem

    def _against_fusing(self) -> str:
        if self.joins_frames:
            return "Frames are either fused into one image or help each other. Keep one of the two."
        if len(self.axes) not in (2, 3):
            return f"Planes and volumes can be fused, but not {len(self.axes)} spatial axes."
        if not all(method.fuses or method.runs_fluorescence for method in self.methods):
            names = ", ".join(n for n, one in PRIORS.items() if one.fuses or one.runs_fluorescence)
            return f"That prior cannot fuse frames. Choose among {names}."
        if self.counts_photons and not all(method.runs_fluorescence for method in self.methods):
            return 'To fuse frames under photon noise, choose the prior "fluorescence" or "auto".'
        return ""

    @property
    def per_channel(self) -> dict[str, tuple[Any, ...]]:
        """The settings that list a value for each channel, by name."""
        return {n: each for n in PER_CHANNEL if isinstance(each := getattr(self, n), tuple)}

    @property
    def counts_photons(self) -> bool:
        return self.noise not in ("gaussian", "measured")

    @property
    def joins_frames(self) -> bool:
        return self.time_axis is not None

    @property
    def factors(self) -> tuple[int, ...]:
        """The factor along each of `axes`."""
        return checks.per_axis("factor", self.factor, len(self.axes))

    @property
    def grid(self) -> Grid:
        pixel = None
        if self.pixel_size is not None:
            sizes = checks.per_axis("pixel_size", self.pixel_size, len(self.axes))
            pixel = tuple(size * micrometres_per(self.unit) for size in sizes)
        return Grid(self.factors, self.sampling, pixel)

    @property
    def origin_shift(self) -> tuple[float, ...]:
        """The first output pixel's centre minus the first input pixel's, in input pixels."""
        area = self.sampling == "area"
        return tuple(-(f - 1) / (2 * f) if area else 0.0 for f in self.factors)

    @cached_property
    def methods(self) -> tuple[Prior, ...]:
        """The priors: one for all channels, or one for each."""
        return tuple(prior_for(item, len(self.axes)) for item in _listed(self.prior))

    def method(self, channel: int = 0) -> Prior:
        return self.methods[channel if isinstance(self.prior, tuple) else 0]

    @property
    def is_closed_form(self) -> bool:
        """Whether a new mu costs one transform, on complete data with a symmetric PSF."""
        return not self.fuse and all(one.is_closed_form(self.options()) for one in self.methods)

    @property
    def is_local(self) -> bool:
        return all(method.is_local for method in self.methods)

    def of_channel(self, channel: int) -> "Settings":
        """Returns the settings for one channel, with spatial axes last and NaN for missing data."""
        return replace(
            replace(self, alignment=None).of_channels(channel),
            axes=tuple(range(-len(self.axes), 0)),
            channel_axis=None,
            time_axis=None,
            alpha=False,
            share_mu=True,
            nodata=None,
        )

    def of_channels(self, kept: int | slice) -> "Settings":
        """Returns the settings for some of the channels, less what none of their priors can do."""
        own: dict[str, Any] = {name: each[kept] for name, each in self.per_channel.items()}
        own |= {name: _at(each, 0) for name, each in own.items() if len(_listed(each)) == 1}
        plain = replace(self, remove_haze=False, time_axis=None, **own)
        return replace(self, **own) if any(m.runs_fluorescence for m in plain.methods) else plain

    def options(self, channel: int = 0) -> Options:
        given = self.rule(channel), self.noise, self.floor, self.noise_std, self.tau
        blur = self.blur(channel)
        kind = type(blur) if isinstance(blur, PSF) else PSF
        is_fluorescence = self.remove_haze or kind.sees_fluorescence
        return Options(*given, self.remove_haze, self.joins_frames, is_fluorescence, kind.trust)

    def measures_detector(self, channel: int = 0) -> bool:
        return self.noise == "measured" or self.method(channel).measures_detector

    def imaging(self, channel: int = 0, shape: tuple[int, ...] | None = None) -> Imaging:
        periodic, psf, prior = self.boundary == "periodic", self.blur(channel), self.method(channel)
        grid = replace(self.grid, shape=shape)
        layers = psf.layers(grid) if isinstance(psf, PSF) and prior.runs_fluorescence else ()
        return Imaging(self.kernel(channel, shape), self.grid, periodic, prior.may_reflect, layers)

    @property
    def blurs(self) -> tuple[PSF | np.ndarray | str, ...]:
        """The PSFs: one for all channels, or one for each."""
        return _listed(self.psf)

    @property
    def suits_refining(self) -> bool:
        """Whether some channel has a MicroscopePSF and a prior that can use its refinement."""
        count = max(len(self.blurs), len(self.methods))
        pairs = zip(self.blurs * count, self.methods * count, strict=False)
        return any(
            isinstance(blur, MicroscopePSF) and prior.runs_fluorescence for blur, prior in pairs
        )

    def moved(self, planes: float) -> "Settings":
        """Returns the settings for a part of a volume, centred `planes` beyond its middle."""
        if not (self.blur_varies and planes and self.grid.pixel_size_um):
            return self
        distance = planes * self.grid.pixel_size_um[0]
        return self.with_blurs([b.moved(distance) if isinstance(b, PSF) else b for b in self.blurs])

    def with_blurs(self, blurs: Sequence[Any]) -> "Settings":
        """Returns the settings with these PSFs: one for all channels, or one for each."""
        is_listed = len(blurs) > 1 or isinstance(self.psf, tuple)
        return replace(self, psf=tuple(blurs) if is_listed else blurs[0])

    @property
    def blur_varies(self) -> bool:
        """Whether some channel's PSF changes with depth."""
        return len(self.axes) == 3 and any(isinstance(b, PSF) and b.varies for b in self.blurs)

    def rule(self, channel: int = 0) -> str | float:
        return _at(self.mu, channel)

    def zero_of(self, channel: int) -> float | None:
        return _at(self.zero, channel)

    def shift_of(self, channel: int) -> ChannelShift | None:
        """Returns the channel's chromatic shift, or None if it stays where it is."""
        given = self.alignment
        shift = (*given, None)[channel] if isinstance(given, tuple) else given  # alpha has none
        return shift if shift is not None and shift.matrix.any() else None

    @property
    def estimates_blur(self) -> bool:
        return self.refine_psf or any(isinstance(blur, str) for blur in self.blurs)

    @property
    def blur_remedy(self) -> str:
        blur = self.blur()
        return blur.remedy if isinstance(blur, PSF) else PSF.remedy

    def blur(self, channel: int = 0) -> PSF | np.ndarray | str:
        return _at(self.psf, channel)

    def kernel(self, channel: int = 0, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Returns the channel's PSF on the output grid, with sum 1 and origin at size // 2.

        A widefield cone has no end. For a prior that removes haze, it spans an image of this
        `shape` along `axes`. Otherwise it fades out a few micrometres from the focus.
        """
        shape = shape if self.method(channel).runs_fluorescence else None
        psf = DEFAULT_PSF if isinstance(given := self.blur(channel), str) else given
        kernel = psf.kernel(replace(self.grid, shape=shape)) if isinstance(psf, PSF) else psf
        if kernel.ndim != len(self.axes):
            raise ValueError(
                f"psf has {kernel.ndim} axes but there are {len(self.axes)} spatial axes. Give a "
                "matching psf, or change axes (a volume takes axes=(-3, -2, -1))."
            )
        return kernel / kernel.sum()


USER_SETTINGS = tuple(
    name for name, field in checks.model_of(Settings).model_fields.items() if field.title
)


def _psf(value: Any) -> PSF | np.ndarray | str:
    if isinstance(value, str):
        return checks.choice("psf", value, [AUTO_PSF], ", a PSF or an array")
    return value if isinstance(value, PSF) else as_kernel(value)


def _is_per_channel(psf: Any, ndim: int) -> bool:
    """Tells a list of PSFs from one kernel written as nested lists."""
    items = psf if isinstance(psf, Sequence) and not isinstance(psf, str) else ()
    return any(isinstance(one, PSF | str) or getattr(one, "ndim", None) == ndim for one in items)
