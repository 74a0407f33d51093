"""The one binary format: a version, a JSON header, then plain arrays."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from estimators.arrays import Array
from estimators.state import StateError

_VERSION = 1
_PREFIX = struct.Struct("<II")  # version, header length
_ALIGNMENT = 8


def pack(facts: Any, arrays: Mapping[str, Array]) -> bytes:
    layout, parts = [], []
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"{name} holds objects, which cannot be stored")
        layout.append((name, array.dtype.str, array.shape))
        parts.append(array.tobytes())
        if spare := -array.nbytes % _ALIGNMENT:
            parts.append(bytes(spare))
    header = to_json([facts, layout])
    header += b" " * (-len(header) % _ALIGNMENT)
    return b"".join([_PREFIX.pack(_VERSION, len(header)), header, *parts])


def unpack(data: bytes) -> tuple[Any, dict[str, Array]]:
    """The arrays are read-only views of the data."""
    version, length = _PREFIX.unpack_from(data)
    if version != _VERSION:
        raise StateError(f"a stored block has format {version}; upgrade Swayline")
    offset = _PREFIX.size + length
    facts, layout = orjson.loads(data[_PREFIX.size : offset])
    arrays: dict[str, Array] = {}
    for name, dtype, shape in layout:
        arrays[name] = array = np.ndarray(shape, dtype, data, offset)
        offset += array.nbytes + -array.nbytes % _ALIGNMENT
    return facts, arrays


def to_json(value: Any) -> bytes:
    """Arrays become lists, and NaN becomes null."""
    return orjson.dumps(value, default=_contiguous, option=orjson.OPT_SERIALIZE_NUMPY)


def _contiguous(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.tolist() if value.flags.c_contiguous else np.ascontiguousarray(value)
    raise TypeError(f"{type(value).__name__} is not JSON")
