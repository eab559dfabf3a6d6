"""The interface of a prior: `choose` makes a Fit from the data, and `solve` applies the Fit."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from napari_rwpsr.core.model.imaging import Imaging
from napari_rwpsr.core.model.problem import Problem
from napari_rwpsr.core.model.quadratic import filter_reach
from napari_rwpsr.core.model.regularisers import Penalty
from napari_rwpsr.core.noise.detector import Detector
from napari_rwpsr.core.noise.poisson_gaussian import PhotonNoise
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.whiteness.selection import Selection

Parameters = TypeVar("Parameters")

REFERENCE = "reference"  # the rule of a Fit that another image decided
_LINEAR_MARGIN, _NONLINEAR_MARGIN = 2, 24  # input pixels, added to the filter's reach for a halo
_CLOSED_FORM_PACE, _HAZE_PACE = 0.02, 6  # see Prior.pace
_MASKED_COPIES = 21  # arrays of the input's size that the masked solver holds
_CHOICE_PIXELS = 2**18  # of output: about as many as any prior chooses on


@dataclass(frozen=True)
class Options:
    """What the user asked for one channel. `super_resolve` documents the fields."""

    rule: str | float = "whiteness"
    noise: str | PhotonNoise = "gaussian"
    floor: float | None = None
    noise_std: float | None = None
    tau: float = 1.0
    remove_haze: bool = False
    joins_frames: bool = False
    is_fluorescence: bool | None = None  # None unless the kind of PSF, or remove_haze, decides
    trust: float = 1.0  # that of the PSF
    most_gain: float = 40.0  # by which an automatic mu may multiply the noise, in least squares
    has_gaps: bool = False  # for estimates of memory only
    images: int = 1  # or tiles, that will share the fit, whether or not they are in its Sample
    reference: "Fit | None" = None  # its PSF and kind of model are kept, so that mu compares

    @property
    def keeps_blur(self) -> bool:
        """Whether the blur must be used as it was given, even if the data contradict it."""
        return self.reference is not None or not isinstance(self.rule, str)


class Sample(NamedTuple):
    """Same-shaped images or tiles that share a mu. `problems` can be iterated only once."""

    problems: Iterable[Problem]
    size: int  # about how many there are

    def head(self, pixels: int) -> tuple[list[Problem], "Sample"]:
        """Returns the first problems, up to about this many pixels, and the whole sample again."""
        problems, first = iter(self.problems), list[Problem]()
        for problem in problems:
            first.append(problem)
            if len(first) * problem.values.size >= pixels:
                break
        return first, Sample(itertools.chain(first, problems), self.size)


class LinearFilter(NamedTuple):
    """The regulariser and mu of a Tikhonov problem."""

    penalty: Penalty
    mu: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Selection, Generic[Parameters]):
    """The chosen mu and all else that was estimated. It solves every frame or tile alike."""

    prior: "Prior[Parameters]"  # the prior that solves, which "auto" may have delegated to
    parameters: Parameters
    method: str  # the prior in words, with what it chose
    photons: PhotonNoise | None = None
    excess_detail: float = 0.0  # above zero if the image is finer than its blur allows
    imaging: Imaging | None = None  # replaces the user's PSF, if the data contradicted it
    zero: float | None = None  # the value of no light, which the result is kept above
    blur_origin: str = "given"  # or "estimated", or "fitted" for refined optics
    detector: Detector = field(default_factory=Detector)

    def imaging_for(self, given: Imaging) -> Imaging:
        """Returns the imaging model of the data after the detector's corrections."""
        return self.imaging or self.detector.imaging(given)

    def optics(self, given: Imaging) -> Imaging:
        """Returns the imaging model of the data as recorded, without the noise's whitening."""
        return given if self.imaging is None else self.imaging.unfiltered or self.imaging


@dataclass(frozen=True)
class Solution:
    """One result on the output grid, and S K x - b on the input grid, in the image's units."""

    image: np.ndarray
    residual: Callable[[], np.ndarray]
    warnings: tuple[str, ...] = ()
    ringing: float = 0.0  # the undershoot below the data's minimum, over their range
    flaws: np.ndarray | None = None  # see Problem


class Prior(ABC, Generic[Parameters]):
    """A restoration method. It keeps no state, and can be sent to a worker."""

    name: str  # in calls, flags and recipes
    label: str | None = None  # in the form's lists of methods; by default its name
    advice: str = ""  # what it suits, in a sentence
    undershoots = True  # whether ringing shows as values far below the data's lowest
    darkens = False  # whether values may rightly fall to zero
    is_local = True  # whether a window can be solved without knowing where it lies
    may_reflect = True  # see Imaging
    # Whether it may run the fluorescence method, and so join frames and take a widefield PSF that
    # spans the stack. That PSF needs unknown surroundings: under mirrored borders it rings.
    runs_fluorescence = False
    fuses = False  # whether it can make one image from many frames without that method
    # Whether it is worth the time to decorrelate colours for it, and to train on a guided scene.
    learns_from_bands = False
    measures_detector = False  # whether it allows for the detector's noise without being asked
    pace = 1.0  # seconds that one core takes per megapixel of result, where it iterates

    @abstractmethod
    def choose(self, sample: Sample, options: Options, progress: Progress) -> Fit:
        """Chooses mu and the prior's other parameters. No image of the sample is constant."""

    @abstractmethod
    def solve(
        self, problem: Problem, fit: Fit[Parameters], options: Options, progress: Progress
    ) -> Solution:
        """Returns the result for one image at `fit.mu`. Its values in gaps are ignored."""

    @abstractmethod
    def linear_filter(self, fit: Fit[Parameters]) -> LinearFilter:
        """Returns the quadratic regulariser and mu that are most like this prior at `fit.mu`."""

    def reach(
        self, imaging: Imaging, fit: Fit[Parameters], options: Options, shape: tuple[int, ...]
    ) -> tuple[int, ...]:
        """Returns how far one pixel of data affects the result, in input pixels per axis."""
        margin = _LINEAR_MARGIN if self.is_closed_form(options) else _NONLINEAR_MARGIN
        return tuple(r + margin for r in filter_reach(imaging, *self.linear_filter(fit), shape))

    def sees_fluorescence(self, problems: list[Problem], options: Options) -> bool:
        """Whether the prior treats these images as fluorescence."""
        return False

    def is_linear(self, options: Options) -> bool:
        """Whether `linear_filter` is the method itself."""
        return False

    def is_closed_form(self, options: Options) -> bool:
        """Whether a new mu costs one transform, on complete data with a symmetric PSF."""
        return self.is_linear(options) and options.noise == "gaussian"

    def precision(self, dtype: np.dtype) -> np.dtype:
        """Returns the type that the prior computes in, for a result of type `dtype`."""
        return np.dtype(np.float32)

    def working_copies(self, imaging: Imaging, options: Options, shape: tuple[int, ...]) -> float:
        """Returns the peak memory for an input of this shape, in arrays of the result's size."""
        copies = 3 if self.is_closed_form(options) else 24
        if not (imaging.extended or options.has_gaps):
            return copies
        copies += max(8, _MASKED_COPIES // math.prod(imaging.factors))
        return copies * float(np.prod(np.divide(imaging.working_shape(shape), shape)))

    def seconds(self, options: Options, output_shape: tuple[int, ...], count: int = 1) -> float:
        """Returns a rough time for choosing one mu and solving `count` images with it."""
        pace = _CLOSED_FORM_PACE if self.is_closed_form(options) else self.pace
        if self.runs_fluorescence and len(output_shape) > 2:  # a wider margin, and more steps
            pace = _HAZE_PACE
        pace *= 2 if options.joins_frames else 1
        pixels = count * math.prod(output_shape)
        return pace * (pixels + min(pixels, _CHOICE_PIXELS)) / 1e6

    def leaves_flat(self, fit: Fit[Parameters]) -> bool:
        """Whether a constant image is its own result."""
        return True

    def check(self, output_shape: tuple[int, ...]) -> None:
        """Raises ValueError if it cannot make a result of this shape."""

    def fit_from(
        self, selection: Selection, method: str, parameters: Parameters
    ) -> Fit[Parameters]:
        """Returns a Fit of this prior with the fields of `selection`, which may be any Fit."""
        kept = {item.name: getattr(selection, item.name) for item in fields(selection)}
        kept.update(prior=self, method=method, parameters=parameters)
        return Fit(**kept)
