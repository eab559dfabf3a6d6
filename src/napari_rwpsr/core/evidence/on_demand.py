"""Gives a Result the evidence that it computes on first use."""

from dataclasses import dataclass
from typing import Any

from napari_rwpsr._version import __version__
from napari_rwpsr.core.analysis.diagnosis import judge
from napari_rwpsr.core.evidence.account import accounts, as_run
from napari_rwpsr.core.evidence.methods import methods_paragraph
from napari_rwpsr.core.evidence.rerun import Rerun
from napari_rwpsr.core.evidence.resolution import Resolution, resolution
from napari_rwpsr.core.evidence.uncertainty import uncertainty
from napari_rwpsr.core.run.alignment import aligned
from napari_rwpsr.core.run.arrays import goes_by_columns, is_lazy
from napari_rwpsr.core.run.request import Request
from napari_rwpsr.core.run.result import Result, fits_of
from napari_rwpsr.core.support.progress import SILENT

_JUDGED_PIXELS = 2**19  # of output, solved for the verdict on a stack that is tiled in columns


@dataclass(frozen=True, eq=False)
class RunEvidence:
    """Holds the run's input as it was given, without a copy."""

    request: Request
    unaligned: Any = None  # the result's image before its channels were moved, if they were

    def rerun(self, result: Result) -> Rerun:
        request = self.request.with_settings(result.settings)
        return Rerun.of_request(request, fits_of(result), is_lazy(result.image))

    def verdict(self, result: Result) -> str:
        if result.warnings or not (is_lazy(result.image) and goes_by_columns(result.settings)):
            return judge(self.request, result)
        # A window of its residual would cost a whole column.
        run = self.rerun(result)
        index = next(iter(run.typical_images().values()))
        part = run.around(index, run.busiest_window(index, _JUDGED_PIXELS))[0]
        return judge(part.request, part.solve(SILENT))

    def uncertainty(self, result: Result) -> Any:
        image = result.image if self.unaligned is None else self.unaligned
        return aligned(uncertainty(self.rerun(result), image, SILENT), result.settings)

    def resolution(self, result: Result) -> Resolution:
        return resolution(self.rerun(result), SILENT).in_units_of(result.settings)

    def psf(self, result: Result) -> Any:
        return as_run(result.settings, fits_of(result)).psf

    def methods(self, result: Result) -> str:
        return methods_paragraph(accounts(result.settings, fits_of(result)), __version__)
