"""LZF, which packs the points of a compressed PCD file."""

import numpy as np
from numpy.typing import NDArray

from graphslam.compiled import kernel

MOST_EXPANSION = 88  # three bytes stand for up to 264


def unpack(packed: bytes, size: int) -> bytes:
    if size <= MOST_EXPANSION * len(packed):
        target = np.empty(size, np.uint8)
        if _unpack(np.frombuffer(packed, np.uint8), target) == size:
            return target.tobytes()
    raise ValueError("it does not unpack")


@kernel
def _unpack(source: NDArray[np.uint8], target: NDArray[np.uint8]) -> int:
    """Return the count of bytes written, or -1 for damage."""
    read = written = 0
    while read + 1 < len(source):
        control = int(source[read])
        read += 1
        if control < 32:  # a run of bytes as they are
            origin, start, length = source, read, control + 1
            read += length
        else:  # a repeat of earlier ones
            length = (control >> 5) + 2
            if length == 9 and read + 1 < len(source):
                length += int(source[read])
                read += 1
            origin, start = target, written - ((control & 31) << 8) - int(source[read]) - 1
            read += 1
        if start < 0 or read > len(source) or written + length > len(target):
            return -1
        for k in range(length):
            target[written + k] = origin[start + k]
        written += length
    return written
