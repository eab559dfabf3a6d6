"""What Run will make, and how long it will take."""

import math
from collections.abc import Sequence

from napari_rwpsr.core import describe_bytes, describe_shape
from napari_rwpsr.plugin.work.request import LayerRequest

_WORTH_SAYING = 5  # seconds


def forecast(requests: Sequence[LayerRequest], lazy: bool = False, to_file: bool = False) -> str:
    shapes = {describe_shape(request.final_shape) for request in requests}
    parts = [describe_bytes(sum(request.output_bytes for request in requests))]
    what = f"{len(requests)} layers"
    if len(shapes) == 1:
        what = f"{what} of {shapes.pop()}" if len(requests) > 1 else shapes.pop()
    seconds = sum(request.seconds for request in requests)
    if to_file:
        parts.append(
            f"about {_duration(seconds)}. It is too large for the memory, so Run asks for a file."
        )
    elif lazy:
        parts.append("computed as you look")
    elif seconds >= _WORTH_SAYING:
        parts.append(f"about {_duration(seconds)}")
    return f"Result: {', '.join([what, *parts])}"


def _duration(seconds: float) -> str:
    """Formats a duration to one significant digit, because machines differ by more than that."""
    amount, unit = seconds, "s"
    if seconds >= 5400:
        amount, unit = seconds / 3600, "h"
    elif seconds >= 55:
        amount, unit = max(seconds / 60, 1), "min"
    return f"{round(amount, -math.floor(math.log10(amount))):.0f} {unit}"
