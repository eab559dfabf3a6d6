"""What the command says of a finished image, and its rows of the summary."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from napari_rwpsr.cli import guides
from napari_rwpsr.cli.inputs import CURVE_MARK, stem_of
from napari_rwpsr.cli.jobs import Job
from napari_rwpsr.cli.summary import Row, rows_of, separate_images
from napari_rwpsr.io import Calibration
from napari_rwpsr.io.metadata.image import Record
from napari_rwpsr.io.output.curves import save_curves
from napari_rwpsr.io.processing import Outcome, source_name


def complain(text: str) -> None:
    tqdm.write(text, sys.stderr)


def report(
    job: Job,
    target: Path,
    outcome: Outcome,
    calibration: Calibration,
    arguments: Namespace,
    say: Callable[[str], None],
) -> list[Row]:
    source, curve = job.source, curve_of(target)
    if arguments.curves:
        images = separate_images(outcome.record, calibration)
        fits = {name: outcome.fits[index] for name, index in images}
        save_curves(curve, fits, source.name, arguments.overwrite)
    rows = labelled(outcome.record, calibration, target, "done")
    written = f"{target} and {curve.name}" if arguments.curves else target
    say(f"{job.label} -> {written}  {_in_brief(rows)}")
    if "explained" in outcome.record:
        say(f"{job.label}: {guides.in_words(outcome.record, calibration)}")
    for warning in outcome.record["warnings"]:
        complain(f"warning: {source_name(source)}: {warning}")
    verdict = outcome.record.get("verdict", "")
    if verdict in " ".join(outcome.record["warnings"]):  # it only repeats them
        verdict = ""
    for remark in filter(None, (verdict, *outcome.record["notes"])):
        say(f"  {remark}")
    return rows


def curve_of(target: Path) -> Path:
    return target.with_name(f"{stem_of(target)}{CURVE_MARK}.png")


def labelled(record: Record, calibration: Calibration, target: Path, status: str) -> list[Row]:
    return [row | {"output": str(target), "status": status} for row in rows_of(record, calibration)]


def _in_brief(rows: list[Row]) -> str:
    def span(name: str) -> str:
        known = [row[name] for row in rows if row[name] is not None] or [float("nan")]
        return " to ".join(dict.fromkeys(f"{end(known):.3g}" for end in (min, max)))

    return f"(mu {span('mu')}, noise {span('noise_std')}, whiteness {span('whiteness')})"
