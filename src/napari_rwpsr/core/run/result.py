"""What a run returns."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np

from napari_rwpsr.core.run.request import relabelled
from napari_rwpsr.core.run.settings import Settings
from napari_rwpsr.core.whiteness.selection import Curve


class Labelled(str):
    """A message on some channels only. It reads as their label and then its `text`."""

    text: str
    channels: Collection[int]

    @classmethod
    def of(cls, text: str, channels: Collection[int], label: str = "") -> Self:
        label = label or f"Channel {', '.join(map(str, sorted(channels)))}"
        message = cls(f"{label}: {text}")
        message.text, message.channels = text, channels
        return message


def concerning(messages: Iterable[str], channel: int) -> tuple[str, ...]:
    """Returns the messages that concern a channel, without their labels."""
    own = (one for one in messages if not isinstance(one, Labelled) or channel in one.channels)
    return tuple(one.text if isinstance(one, Labelled) else one for one in own)


@dataclass(frozen=True, eq=False)
class Result:
    """A super-resolved image and how it was reached.

    Attributes
    ----------
    image : array
        In the input's units, NaN where data were missing. Lazy when the input was.
    mu, noise_std : float or array
        A float for one image, else an array over the separate images.
    residual : array
        S K x - b on the input grid, computed on first use.
    curve : Curve
        For several images its arrays have their axes first, then mu.
    psf : PSF, array, or a tuple with one per channel
        The blur that was used, after any estimate or refinement. It can be given to another run.
    method : str
        The prior in words, with what "adaptive" and "auto" chose.
    warnings : tuple of str
        What harms the result, in plain sentences that say what to do.
    notes : tuple of str
        What was found in the data and done about it, with no harm to the result.
    verdict : str
        One message on whether to trust the result, computed on first use.
    uncertainty : array
        Like `image`: the standard deviation that noise causes. Computed on first use.
    resolution : Resolution
        A point's width `before` and `after`, per axis, in `unit`. Computed on first use.
    shifts : array or None
        Of fused frames, (frames, axes) for each image: where each frame's first pixel lies on the
        result's grid, in input pixels. NaN for a frame that was left out.
    methods : str
        A paragraph for a paper, on what really ran.
    flaws : array
        On the input grid: 0 for image, or the code of a flaw. Computed on first use.
    """

    image: Any = field(repr=False)
    warnings: tuple[str, ...]
    settings: Settings = field(repr=False)
    # One Fit per separate image (0-d for a single image); images that share mu share the object.
    _fits: np.ndarray = field(repr=False)
    _residual: Callable[[], Any] = field(repr=False)
    notes: tuple[str, ...]
    _flaws: Callable[[], Any] = field(repr=False)
    _evidence: Any = field(default=None, repr=False)  # the `api.Evidence`, which has the input
    _labels: Any = field(default=None, repr=False)  # of an xarray input

    @cached_property
    def flaws(self) -> Any:
        return self._flaws()

    @cached_property
    def verdict(self) -> str:
        return self._evidence.verdict(self)

    @cached_property
    def uncertainty(self) -> Any:
        return self._evidence.uncertainty(self)

    @cached_property
    def resolution(self) -> Any:
        return self._evidence.resolution(self)

    @property
    def methods(self) -> str:
        return self._evidence.methods(self)

    @property
    def psf(self) -> Any:
        return self._evidence.psf(self)

    def to_xarray(self) -> Any:
        """For a DataArray: `image` with its names, attributes and CRS, and finer coordinates."""
        if self._labels is None:
            raise ValueError("The input was not an xarray.DataArray, so it gave no coordinates.")
        return relabelled(self.image, self._labels, self.settings)

    @cached_property
    def residual(self) -> Any:
        return self._residual()

    @property
    def mu(self) -> Any:
        return self._gather(lambda fit: fit.mu)

    @property
    def noise_std(self) -> Any:
        return self._gather(lambda fit: fit.noise_std)

    @property
    def curve(self) -> Curve:
        names = (f"curve.{one.name}" for one in fields(Curve))
        return Curve(*(self._gather(attrgetter(name)) for name in names))

    @property
    def method(self) -> str:
        return "; ".join(dict.fromkeys(fit.method for fit in self._fits.flat))

    @property
    def shifts(self) -> np.ndarray | None:
        if not (known := [fit.fusion for fit in self._fits.flat if getattr(fit, "fusion", None)]):
            return None
        blank = np.nan * known[0].shifts
        return self._gather(lambda fit: getattr(fit.fusion, "shifts", blank))

    def _gather(self, read: Callable[[Any], Any]) -> Any:
        if self._fits.ndim == 0:
            return read(self._fits.item())
        values = np.array([read(fit) for fit in self._fits.flat])
        return values.reshape(self._fits.shape + values.shape[1:])


def fits_of(result: Result) -> np.ndarray:
    """Returns an object array with one Fit per separate image, for use within the package."""
    return result._fits
