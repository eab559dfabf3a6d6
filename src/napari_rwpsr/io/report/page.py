"""Writing the HTML report. Jinja2 escapes every value, and the page may load and run nothing.

A file of a batch is an outlier if its modified z-score exceeds 3.5 (Iglewicz and Hoaglin, How to
Detect and Handle Outliers, ASQC Basic References in Quality Control 16, 1993):

    z = (y - median(y)) / (1.48 median |y - median(y)|),  y = the logarithm of a file's figure

The logarithm and the least ratios are our own.
"""

import html
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from napari_rwpsr._version import __version__
from napari_rwpsr.core.analysis.diagnosis import asks_for_action, fit_holds
from napari_rwpsr.io.report.views import ChannelView, Picture, figure
from napari_rwpsr.io.support.atomic import atomic_output

_FEWEST = 3  # files, of which one can be the odd one
_DEVIATIONS = 3.5  # the limit on |z|
# Within this ratio of the median a figure is no outlier, whatever its z. Set by judgement.
_USUAL_RATIO = {"μ": 2.5, "noise": 1.5, "W": 1.3, "width of a point": 1.4}
_SHOWN = ("ran", "warnings", "verdict", "notes", "methods", "fingerprint")  # of a record
_MOST_PICTURED = 20  # files that are no outliers; each channel adds about half a megabyte

Figures = Mapping[tuple[int, str], Any]  # by channel and name: a positive number, or a text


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
    text = resources.files(__package__).joinpath("page.html").read_text("utf-8")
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
