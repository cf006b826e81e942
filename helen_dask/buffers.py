"""Large arrays whose memory is used again once nothing refers to them.

The system clears each fresh page that it hands out, and for a chunk that takes as long as decoding.
"""

import math
import threading
import weakref
from collections import deque
from typing import Any

import numpy as np

_LEAST_BYTES = 1 << 20  # smaller blocks are reused well by the allocator
_MOST_IDLE = 4  # buffers that each thread keeps
_threads = threading.local()


def reusable(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `np.empty`. It takes the memory of a dead array from this thread, if one is as large."""
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    if size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    idle = vars(_threads).setdefault("idle", deque(maxlen=_MOST_IDLE))
    for _ in range(len(idle)):
        if size <= len(memory := idle.popleft()) <= 2 * size:
            break
        idle.append(memory)
    else:
        memory = np.empty(size, np.uint8)
    # NumPy's views all refer to this array, and not to `memory`, so it lives as long as any.
    array = np.frombuffer(memory.data[:size], dtype)
    weakref.finalize(array, idle.append, memory)
    return array.reshape(shape)


def release_idle() -> None:
    """Give this thread's unused buffers back to the system."""
    vars(_threads).pop("idle", None)
