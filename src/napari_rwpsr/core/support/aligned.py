"""Memory for the compiled loops that work on a whole line of the cache at once."""

import math

import numpy as np

LANES = 16  # float32 values in such a line


def aligned(*shape: int) -> np.ndarray:
    """An empty float32 array that starts on a line."""
    spare = np.empty(math.prod(shape) + LANES, np.float32)
    first = -spare.ctypes.data // 4 % LANES
    return spare[first : first + math.prod(shape)].reshape(shape)
