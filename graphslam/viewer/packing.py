"""Nested data with arrays, in a form that a browser reads without parsing the numbers.

After gzip is undone there come the length of a JSON text as four bytes, that text, and the arrays.
In the text, each array is replaced by its type and place. static/unpacking.js is the other end.
"""

import gzip
import json
import math
import struct
from typing import Any

import numpy as np

ALIGNMENT = 8


def pack(content: dict[str, Any]) -> bytes:
    """Arrays lose their shape. Outside arrays, NaN and infinity become null."""
    arrays = bytearray()

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            start = len(arrays)
            arrays.extend(_aligned(value.astype(value.dtype.newbyteorder("<")).tobytes()))
            return {"array": value.dtype.name, "start": start, "length": value.size}
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(plain(content)).encode()
    return gzip.compress(_aligned(struct.pack("<I", len(text)) + text) + arrays, 1, mtime=0)


def _aligned(data: bytes) -> bytes:
    return data + bytes(-len(data) % ALIGNMENT)
