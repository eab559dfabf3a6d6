"""One self-contained HTML page of evidence, for a result or for a batch.

Jinja2 escapes every value, the page may load and run nothing, and its PNGs hold no user's text.

A file of a batch is an outlier if its modified z-score exceeds 3.5 (Iglewicz and Hoaglin, How to
Detect and Handle Outliers, ASQC Basic References in Quality Control 16, 1993):

    z = (y - median(y)) / (1.48 median |y - median(y)|),  y = the logarithm of a file's figure

The logarithm and the least ratios are our own.
"""

import base64
import html
import json
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib import resources
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from napari_rwpsr._version import __version__
from napari_rwpsr.core.analysis.diagnosis import asks_for_action, fit_holds
from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.evidence.resolution import resolution_of_one
from napari_rwpsr.core.evidence.uncertainty import uncertainty_of_one
from napari_rwpsr.core.priors.base import Fit
from napari_rwpsr.core.run.layout import Index
from napari_rwpsr.core.support.pixels import with_nan
from napari_rwpsr.core.support.progress import Progress
from napari_rwpsr.core.support.windows import Window
from napari_rwpsr.io.support.atomic import atomic_output

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_GAPS = (60, 90, 160)  # the colour of missing data
_PIXELS = {2: 2**17, 3: 2**19}  # output pixels in the pictured part, by number of dimensions
_OVERVIEW_SIDE, _OVERVIEW_PIXELS = 512, 2**26  # a larger image is not read for an overview
_MOVES = 4  # of the pictured part towards its centre of light; each one reads it
_DARK = 0.1  # of the range; an image whose median lies lower would look black in linear grey
_FEWEST = 3  # files, of which one can be the odd one
_DEVIATIONS = 3.5  # the limit on |z|
# Within this ratio of the median a figure is no outlier, whatever its z. Set by judgement.
_USUAL_RATIO = {"μ": 2.5, "noise": 1.5, "W": 1.3, "width of a point": 1.4}
_SHOWN = ("ran", "warnings", "verdict", "notes", "methods", "fingerprint")  # of a record
_MOST_PICTURED = 20  # files that are no outliers; each channel adds about half a megabyte

Figures = Mapping[tuple[int, str], Any]  # by channel and name: a positive number, or a text


@dataclass(frozen=True)
class Picture:
    """A PNG with its caption and scale bar."""

    source: str  # a data URI
    caption: str
    aspect: float = 1.0  # width over height, in physical units
    bar_share: float = 0.0  # the scale bar's length over the picture's width
    bar_label: str = ""


def _picture_of(
    plane: np.ndarray, caption: str, sizes: Any, unit: str, limits: Any = None, root: bool = False
) -> Picture:
    """Returns a plane in grey between two `limits`, or its 0.1 and 99.9 percentiles.

    `sizes` are a pixel's height and width in `unit`. With `root`, the grey is the square root.
    """
    known = plane[np.isfinite(plane)]
    low, high = limits or (np.quantile(known, [0.001, 0.999]) if known.size else (0, 1))
    grey = np.clip(np.nan_to_num((plane - low) / ((high - low) or 1)), 0, 1)
    pixels = (255 * (np.sqrt(grey) if root else grey)).round()
    if known.size < plane.size:
        pixels = np.where(np.isfinite(plane)[..., np.newaxis], pixels[..., np.newaxis], _GAPS)
    stream = BytesIO()
    Image.fromarray(pixels.astype(np.uint8)).save(stream, "png")
    height, width = np.multiply(plane.shape, sizes)
    bar = _round_length(width / 4)
    caption = f"{caption} ({figure(low, 4)} to {figure(high, 4)}{', square root' * root})"
    return Picture(_uri(stream), caption, width / height, bar / width, f"{bar:g} {unit}")


def figure(value: float | None, digits: int = 3) -> str:
    """Returns a number rounded to significant `digits`, and written out up to a million."""
    return "" if value is None else f"{float(f'{value:.{digits}g}'):g}"


def _round_length(most: float) -> float:
    """Returns the largest length of 1, 2 or 5 times a power of ten that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return max(step * power for step in (1, 2, 5) if step * power <= most * 1.001)


def set_ticks(axis: Any) -> None:
    """Gives a matplotlib axis a few round ticks between its present limits, and no minor ones."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_minor_locator(ticker.NullLocator())
    if axis.get_scale() == "log" and high > 4 * low:
        steps = (1, 2, 5) if high < 40 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
    else:
        most = 4 if axis.axis_name == "y" or axis.get_scale() == "log" else 6
        axis.set_major_locator(ticker.MaxNLocator(most, steps=(1, 2, 5, 10)))
    axis.set_major_formatter(ticker.FuncFormatter(_tick_label))


def _tick_label(value: float, position: object = None) -> str:
    """Formats a tick as plain text, since starting matplotlib's mathtext would stall the window."""
    if abs(value) < 1e-12 or 1e-2 <= abs(value) < 1e4:
        return f"{round(value, 9) + 0:g}"
    exponent = math.floor(math.log10(abs(value)) + 1e-9)
    leading = f"{value / 10**exponent:.3g}·".removeprefix("1·")
    return f"{leading}10{str(exponent).translate(_SUPERSCRIPTS)}"


def _curve_picture(fit: Fit) -> Picture:
    from matplotlib.figure import Figure

    plot = Figure(figsize=(3.2, 3.2), dpi=110, layout="constrained")
    axes = plot.add_subplot(xscale="log", yscale="log", xlabel="μ", ylabel="whiteness W")
    axes.axhline(1, color="grey", linestyle=":")
    axes.plot(fit.curve.mu, fit.curve.whiteness)
    axes.axvline(fit.mu, color="tab:orange")
    caption = f"W(μ). White noise scores 1. The line is at the μ that ran, {fit.mu:.3g}"
    if fit.lowest is not None:
        axes.plot(fit.lowest, fit.with_mu(fit.lowest).whiteness, "ko", fillstyle="none")
        caption += f", and the ring at the whitest, {fit.lowest:.3g}"
    set_ticks(axes.xaxis)
    set_ticks(axes.yaxis)
    stream = BytesIO()
    plot.savefig(stream, format="png", metadata={"Software": None})
    return Picture(_uri(stream), f"{caption}.")


def _uri(png: BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


@dataclass(frozen=True, eq=False)
class ChannelView:
    name: str
    rows: list[list[Picture]]
    resolution: str
    widths: str  # of a point, before and after
    width: float  # after, along x
    ground_std: float  # the median uncertainty of the darker half
    object_std: float  # the median uncertainty of the brightest hundredth


def views_of(
    run: Rerun, fine: Any, names: Sequence[str], progress: Progress, std: Any = None
) -> list[ChannelView]:
    """Returns the report's pictures and figures for a typical image of each channel.

    `fine` is the result, with the input's order of axes. Pass None for a lazy result, of which only
    the pictured part is then solved. `std` is the result's uncertainty, if that is at hand.
    """
    typical, fine = run.typical_images(), None if fine is None else fine.transpose(run.order)
    std = None if std is None else std.transpose(run.order)
    return [
        _view(run, fine, std, index, dict(enumerate(names)).get(channel, ""), step)
        for number, (channel, index) in enumerate(typical.items())
        for step in [progress.item(number, len(typical)).named("Gathering the evidence")]
    ]


def _view(
    run: Rerun, fine: Any, std: Any, index: Index, name: str, progress: Progress
) -> ChannelView:
    settings, shape = run.settings, run.layout.image_shape
    factors, ndim = settings.factors, len(shape)
    sizes = np.broadcast_to(settings.pixel_size or 1.0, ndim)
    unit = settings.unit.replace("um", "µm") if settings.pixel_size else "px"
    window = _centred(run, index, run.busiest_window(index, _PIXELS[ndim]))
    part, inner = run.around(index, window)
    solved, residual = part.solve_one(inner, progress.part(0, 0.15))
    finer = tuple(slice(w.start * f, w.stop * f) for w, f in zip(window, factors, strict=True))
    if run.guides:
        std = None
    elif std is None:
        std = uncertainty_of_one(part, inner, solved, progress.part(0.15, 0.7))
    else:
        std = std[(*index, *finer)]
    resolution = resolution_of_one(run, index, progress.part(0.7, 1)).in_units_of(settings)
    before = part.layout.read_with_nan(part.image, inner)
    after = solved if fine is None else with_nan(fine[(*index, *finer)])
    smooth = ndimage.uniform_filter(np.nan_to_num(before - np.nanmin(before)), 5, mode="constant")
    spot = np.unravel_index(np.argmax(smooth), before.shape)
    darkest, typical_level, brightest = np.nanquantile(before, [0.001, 0.5, 0.999])
    is_dark = bool(typical_level - darkest < _DARK * (brightest - darkest))

    def cut(image: np.ndarray, caption: str, rows: int, limits: Any = None) -> Picture:
        """Returns a section through the brightest place. The axis `rows` runs down the picture."""
        zoom = np.divide(image.shape, before.shape)
        at: list[Any] = [int((place + 0.5) * z) for place, z in zip(spot, zoom, strict=True)]
        at[rows] = at[-1] = slice(None)
        steps = (sizes / zoom)[[rows, -1]]
        return _picture_of(image[tuple(at)], caption, steps, unit, limits, is_dark and not limits)

    reach = 3 * float(np.sqrt(np.mean(np.nan_to_num(residual).astype(float) ** 2)))
    rows = [
        [
            cut(before, f"Before, {section}", down),
            cut(after, f"After, {section}", down),
            *([] if std is None else [cut(std, f"Uncertainty, {section}", down)]),
            cut(residual, f"Residual, {section}", down, (-reach, reach)),
        ]
        for section, down in [("xy", -2), ("xz", 0)][: ndim - 1]
    ]
    last = [_curve_picture(run.fits[index]), *_psf_pictures(run, index, sizes / factors, unit)]
    is_part = before.shape[-2:] != shape[-2:]
    if is_part and fine is not None and math.prod(shape) <= _OVERVIEW_PIXELS:
        step = math.ceil(max(fine.shape[-2:]) / _OVERVIEW_SIDE)
        whole = with_nan(fine[(*index, ..., slice(None, None, step), slice(None, None, step))])
        whole, title = (np.fmax.reduce(whole), "projected along z") if ndim == 3 else (whole, "xy")
        steps = (sizes / factors * step)[-2:]
        last.append(_picture_of(whole, f"The whole result, {title}", steps, unit, root=is_dark))
    dim, bright = np.nanquantile(solved, [0.5, 0.99])
    typical = (
        math.nan if std is None else float(np.nanmedian(std[where]))
        for where in (solved <= dim, solved >= bright)
    )
    sharpness = str(resolution), resolution.widths_in_words(), float(resolution.after[-1])
    return ChannelView(name, [*rows, last], *sharpness, *typical)


def _centred(run: Rerun, index: Index, window: Window) -> Window:
    """Returns the window moved along y and x onto its brightest objects, so that it cuts none."""
    for _ in range(_MOVES):
        values = run.layout.read_with_nan(run.image, index, window).astype(float)
        light = np.nan_to_num(values - np.nanmedian(values)).clip(0)
        if not light.any():
            break
        moved = list(window)
        for axis in (-2, -1):
            side, most = light.shape[axis], run.layout.image_shape[axis]
            start = window[axis].start + ndimage.center_of_mass(light)[axis] - (side - 1) / 2
            start = int(np.clip(round(start), 0, most - side))
            moved[axis] = slice(start, start + side)
        window = tuple(moved)
    return window


def _psf_pictures(run: Rerun, index: Index, sizes: np.ndarray, unit: str) -> list[Picture]:
    """Returns pictures of the PSF that was used, as its square root to show rings and haze."""
    imaging = run.fits[index].optics(run.settings.imaging(run.layout.channel(index)))
    kernel = np.maximum(imaging.kernel / imaging.kernel.max(), 0)
    reaches = np.ceil(4 * np.multiply(imaging.blur_width, imaging.factors)).astype(int)
    kernel = np.pad(kernel, [(reach, reach) for reach in reaches])
    sides = zip(kernel.shape, reaches, strict=True)
    kernel = kernel[tuple(slice(n // 2 - reach, n // 2 + reach + 1) for n, reach in sides)]
    sections = [("PSF", kernel, sizes)]
    if kernel.ndim == 3:
        xy, xz = kernel[len(kernel) // 2], kernel[:, kernel.shape[1] // 2]
        sections = [("PSF, xy", xy, sizes[1:]), ("PSF, xz", xz, sizes[::2])]
    return [_picture_of(plane, name, steps, unit, (0, 1), True) for name, plane, steps in sections]


def outliers(files: Sequence[Figures]) -> list[list[str]]:
    """Returns for each file a list of phrases that say how it differs, empty if it does not."""
    found: list[list[str]] = [[] for _ in files]
    several = any(channel for figures in files for channel, _ in figures)
    for key in dict.fromkeys(key for figures in files for key in figures):
        known = {at: figures[key] for at, figures in enumerate(files) if figures.get(key)}
        if len(known) >= _FEWEST:
            odd = _odd_numbers if key[1] in _USUAL_RATIO else _odd_texts
            for at, text in odd(key[1], known):
                found[at].append(f"channel {key[0]}: {text}" if several else text)
    return found


def _odd_numbers(name: str, known: dict[int, float]) -> Iterator[tuple[int, str]]:
    logs = np.log(np.minimum(list(known.values()), 1e30))
    apart = logs - np.median(logs)
    usual = max(_DEVIATIONS * 1.48 * np.median(np.abs(apart)), np.log(_USUAL_RATIO[name]))
    for at, step in zip(known, apart, strict=True):
        if abs(step) > usual:
            ratio = f"{float(f'{np.exp(step):.2g}'):g} times the median"
            yield at, f"{name} is {ratio if np.isfinite(known[at]) else 'not measurable'}"


def _odd_texts(name: str, known: dict[int, str]) -> Iterator[tuple[int, str]]:
    ((commonest, count),) = Counter(known.values()).most_common(1)
    for at, text in known.items():
        if text != commonest and 2 * count > len(known):
            yield at, f"{name} is {text}, where most have {commonest}"


@dataclass(frozen=True, eq=False)
class Entry:
    """One result, or one file that failed."""

    name: str
    record: Mapping[str, Any] = field(default_factory=dict)
    views: Sequence[ChannelView] = ()
    error: str = ""
    output: str = ""  # the result's path, from the folder of its batch

    def as_json(self) -> str:
        """Returns what `entries_in` needs, but for the pictures, which the page holds anyway."""
        views = [asdict(view) for view in self.views]
        for picture in (one for view in views for row in view["rows"] for one in row):
            del picture["source"]
        record = {key: self.record[key] for key in _SHOWN if key in self.record}
        return json.dumps(vars(self) | {"record": record, "views": views})

    @property
    def accounts(self) -> list[dict[str, Any]]:
        """The record's account of what ran, for each channel that was solved."""
        return [account for account in self.record.get("ran", ()) if account is not None]

    @property
    def figures(self) -> Figures:
        """The values by which files are compared to find outliers."""
        found: dict[tuple[int, str], Any] = {}
        for at, account in enumerate(self.accounts):
            found[at, "method"] = account["prior"]
            found[at, "μ"], found[at, "noise"] = account["mu"][-1], account["noise_std"]
            found[at, "W"] = account["whiteness"]
        for at, view in enumerate(self.views):
            found[at, "width of a point"] = view.width
        return found


def entries_in(path: Path) -> list[Entry]:
    """Returns the entries of a report, or none if there is no file or it is not such a report."""
    entries = []
    try:
        # Every value is escaped, so these patterns can match only the template's own markup.
        for section in path.read_text("utf-8").split('<section data-entry="')[1:]:
            entry = json.loads(html.unescape(section.partition('"')[0]))
            sources = re.findall('<img src="([^"]*)"', section)
            for view in entry["views"]:
                view["rows"] = [[Picture(sources.pop(0), **p) for p in row] for row in view["rows"]]
            entries.append(Entry(**entry | {"views": [ChannelView(**v) for v in entry["views"]]}))
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return []
    return entries


def write_report(path: Path, entries: Sequence[Entry]) -> None:
    """Writes the page, replacing any file at `path`."""
    import jinja2

    odd = outliers([entry.figures for entry in entries])
    usual = [at for at, entry in enumerate(entries) if entry.views and not odd[at]]
    entries = list(entries)
    for at in usual[_MOST_PICTURED:]:
        entries[at] = replace(entries[at], views=[replace(v, rows=[]) for v in entries[at].views])
    text = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = figure
    environment.tests |= {"action": asks_for_action, "sound": fit_holds}
    page = environment.from_string(text).render(
        entries=list(zip(entries, odd, strict=True)),
        unpictured=len(usual) > _MOST_PICTURED,
        version=__version__,
    )
    with atomic_output(path, overwrite=True) as partial:
        partial.write_text(page, "utf-8", errors="backslashreplace")
