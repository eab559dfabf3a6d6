"""Arranges a ScanImage TIFF's pages into times, slices and channels, by its header's settings.

Flyback frames, taken while the focus returns, are left out, and so are incomplete volumes. Repeated
frames of a slice lie along T, or along Q if there are several volumes. Several fields that share
the pages are separate series. Tested on generated files.
"""

import json
import re
from typing import Any

import numpy as np

from napari_rwpsr.io.formats.base import Source, assembled
from napari_rwpsr.io.metadata import words
from napari_rwpsr.io.metadata.calibration import AXES_REMEDY, Image

_ARTIST = 315  # the TIFF tag in which ScanImage describes its fields, as JSON
_SETTING = re.compile(r"^\s*([\w.]+)\s*=\s*(.*?)\s*$", re.MULTILINE)
_PREFIX = re.compile(r"^(scanimage\.)?SI\d?\.|^state\.acq\.")
_FIGURE = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
# Each topic's key in current releases of ScanImage, and then those in older ones.
_KEYS = {
    "channels": ("hChannels.channelSave", "channelsSave"),
    "slices": (
        *("hStackManager.actualNumSlices", "hStackManager.numSlices"),
        *("stackNumSlices", "numberOfZSlices"),
    ),
    "repeats": ("hStackManager.framesPerSlice", "acqNumFrames", "numberOfFrames"),
    "averaged": ("hScan2D.logAverageFactor", "acqNumAveragedFrames", "numAvgFramesSave"),
    "fast": ("hFastZ.enable", "fastZEnable"),
    "period": ("hStackManager.numFramesPerVolumeWithFlyback", "hFastZ.numFramesPerVolume"),
    "flyback": ("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames"),
    "step": (
        *("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize"),
        *("stackZStepSize", "zStepSize"),
    ),
    "rate": ("hRoiManager.scanFrameRate", "scanFrameRate", "frameRate"),
}


class _Settings(dict[str, str]):
    def __init__(self, page: Any) -> None:
        text = f"{page.software}\n{page.description}".replace("\r", "\n")
        super().__init__((_PREFIX.sub("", key), value) for key, value in _SETTING.findall(text))

    def figure(self, topic: str) -> float | None:
        texts = (self.get(key, "").replace("true", "1") for key in _KEYS[topic])
        return next((found for text in texts if (found := words.number(text)) is not None), None)

    def count(self, topic: str) -> int:
        return max(int(self.figure(topic) or 1), 1)


def arranged(image: Image, page: Any) -> Image:
    """Returns `image`, a plain stack of pages, with ScanImage's axes. `page` is the first page."""
    settings = _Settings(page)
    numbers, plane = _saved_channels(settings), image.data.shape[-2:]
    if not numbers or not image.calibration.axes.endswith("YX"):
        return image
    pages, averaged = image.data.reshape(-1, *plane), settings.count("averaged")
    total, (slices, repeats, period, is_fast) = len(pages) // len(numbers), _layout(settings)
    # A long acquisition is split into files, which need not begin with a volume.
    first = settings.get("frameNumberAcquisition", settings.get("frameNumbers"))
    skipped = -((int(words.positive(first) or 1) - 1) // averaged) % period
    if not skipped and repeats <= total < period:  # it was stopped early
        slices = min(total // repeats, slices)
        period = slices * repeats
    volumes = (total - skipped) // period
    if volumes < 1:
        return image.noting("It holds only a part of one of ScanImage's volumes.")
    kept = pages[skipped * len(numbers) :][: volumes * period * len(numbers)]
    data = kept.reshape(volumes, period, len(numbers), *plane)[:, : slices * repeats]
    data = data.reshape(volumes, slices, repeats, len(numbers), *plane)
    rate = settings.figure("rate")
    frame_s = averaged / rate if rate else None
    steps = {c: words.converted(*image.calibration.along(c)[:2], "um") for c in "YX"}
    steps["Z"] = _slice_step(settings)
    if volumes == 1:
        steps["T"] = frame_s
    elif frame_s and (is_fast or slices == 1):  # a motor takes its own time
        steps["T"] = frame_s * period
    axes = "QZTCYX" if volumes == 1 else "TZQCYX"
    names = [f"Channel {number}" for number in numbers] if len(numbers) > 1 else []
    result = assembled(data, axes, steps, image.calibration.acquisition, names)
    result = result.noting(*image.without_notes(AXES_REMEDY).notes)
    if left_out := len(pages) - len(kept):
        return result.noting(f"{left_out} page(s) that make no whole volume were left out.")
    return result


def has_fields(page: Any) -> bool:
    return page.is_scanimage and _Settings(page).get("hRoiManager.mroiEnable") in ("true", "1")


def field_of(image: Image, page: Any, source: Source) -> Image:
    """Returns the field that `source` asks for, of those that lie one below another on each page.

    The lines between them were recorded while the mirrors flew from one to the next.
    """
    own, microns = image.calibration, words.positive(_Settings(page).get("objectiveResolution"))
    try:
        rois = json.loads(page.tags.valueof(_ARTIST))["RoiGroups"]["imagingRoiGroup"]["rois"]
        rois = [roi for roi in _listed(rois) if roi.get("enable", True)]
        fields = [_listed(roi["scanfields"])[0] for roi in rois]
        sides, sizes, centres = (
            np.array([one[key] for one in fields], float).reshape(-1, 2)[:, ::-1]
            for key in ("pixelResolutionXY", "sizeXY", "centerXY")
        )
        spare = image.data.shape[-2] - sides[:, 0].sum()
        gap, rest = divmod(spare, len(rois) - 1) if rois[1:] else (0, spare)
        changes = any(
            one.get("discretePlaneMode") or _listed(one["scanfields"])[1:] for one in rois
        )
        if rest or spare < 0 or (changes and "Z" in own.axes) or not own.axes.endswith("YX"):
            raise ValueError("they do not fill every page alike")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"Its pages hold several of ScanImage's fields, which cannot be told apart ({error}). "
            "Export each field as a file of its own."
        ) from error
    source.check_series(len(rois))
    at = source.series
    top, (rows, columns) = int((sides[:at, 0] + gap).sum()), sides[at].astype(int).tolist()
    steps = (microns or 0) * sizes[at] / sides[at]  # the sizes are angles of the scan
    first = (microns or 0) * (centres[at] - sizes[at] / 2) + steps / 2
    unit = "um" if microns else None
    own = own.sized({c: (steps[n] or 1, unit, first[n]) for n, c in enumerate("YX")})
    field = image.mapped(lambda data: data[..., top : top + rows, :columns], own)
    return field.among({n: roi.get("name") or f"Field {n + 1}" for n, roi in enumerate(rois)})


def _listed(value: Any) -> list[Any]:
    """MATLAB writes a list of one as that one."""
    return value if isinstance(value, list) else [value]


def _saved_channels(settings: _Settings) -> list[int]:
    listed = next((settings[key] for key in _KEYS["channels"] if key in settings), "")
    switched = [n for n in range(1, 5) if settings.get(f"savingChannel{n}") == "1"]
    return [int(number) for number in re.findall(r"\d+", listed)] or switched


def _layout(settings: _Settings) -> tuple[int, int, int, bool]:
    """Returns a volume's slices, the frames of each, all its frames, and whether it is a fast scan.

    Flyback frames come last. The stack's settings are ignored if no stack was taken.
    """
    slices = settings.count("slices")
    is_off = settings.get("hStackManager.enable") in ("false", "0")
    if slices == 1 or is_off or settings.get("acqState") == "'focus'":
        return 1, 1, 1, False
    mode = settings.get("hStackManager.stackMode")
    is_fast = mode == "'fast'" if mode else bool(settings.figure("fast"))
    repeats = max(settings.count("repeats") // settings.count("averaged"), 1)
    if not is_fast:
        return slices, repeats, slices * repeats, False
    repeats = repeats if mode else 1  # older releases take one frame of each slice
    least = slices * repeats
    period = (settings.figure("period") or 0) // settings.count("averaged")
    period = period or least + (settings.figure("flyback") or 0)
    return slices, repeats, max(int(period), least), True


def _slice_step(settings: _Settings) -> float | None:
    """Returns the step between slices in µm, or None if they are unevenly spaced."""
    depths = [float(z) for z in _FIGURE.findall(settings.get("hStackManager.zs", ""))]
    gaps = np.diff(list(dict.fromkeys(depths)))
    if len(gaps):
        return float(gaps.mean()) if np.allclose(gaps, gaps[0], rtol=0.02) else None
    return settings.figure("step")
