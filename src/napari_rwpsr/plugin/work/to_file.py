"""A stack that is too large for the memory goes to a file, from which its layers are then read."""

from dataclasses import replace
from pathlib import Path

from napari_rwpsr.core import Progress, goes_by_columns
from napari_rwpsr.io import read_image, write_image
from napari_rwpsr.job.execute import Run
from napari_rwpsr.job.job import Job
from napari_rwpsr.job.products import ProductJob

_LONGEST_LOOK = 30  # seconds per volume, beyond which lazy viewing is too slow; set by judgement


def may_need_a_file(job: Job | ProductJob) -> bool:
    """Whether a volume is too slow to solve as it is viewed. Quick enough for the GUI thread."""
    if isinstance(job, ProductJob) or job.areas or not goes_by_columns(job.settings):
        return False
    return job.seconds > _LONGEST_LOOK * job.layout.image_count


def written(run: Run, path: Path, progress: Progress) -> Run:
    """Writes the result to `path`, and returns the run with pixels read lazily from that file."""
    calibration = run.calibration
    write_image(path, run.image(), calibration, run.record(), overwrite=True, progress=progress)
    stored = read_image(path, lazy=True)
    data, letters = stored.data, stored.calibration.axes.replace("S", "C")
    wanted = calibration.axes.replace("S", "C")
    for letter in wanted:  # a format leaves out axes of length one, and has its own order
        if letter not in letters:
            data, letters = data[None], letter + letters
    data = data.transpose([letters.index(letter) for letter in wanted])
    return replace(run, parts=(replace(run.parts[0], image=data, is_stored=True),))
