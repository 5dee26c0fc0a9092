"""Attributes, settings and status as strict JSON, and back."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xda.errors import InputError

_TAG = "__xda__"

# A CF reader would act on these, and so change numbers that are stored as they are.
_CF_ENCODING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_CF_ENCODING |= {"_Encoding", "_ARRAY_DIMENSIONS", "coordinates", "dtype"}


def pack(value: Any, *, strict: bool = False) -> Any:
    """JSON from which `unpack` restores ``value``. Unknown objects become text unless strict."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind not in "biufMm" or value.dtype.itemsize > 8:
            listed = value.tolist()
            return str(value) if isinstance(listed, np.generic) else pack(listed, strict=strict)
        numbers = value.astype("i8") if value.dtype.kind in "Mm" else value
        return {_TAG: value.dtype.str, "value": pack(numbers.tolist())}
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): pack(item, strict=strict) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [pack(item, strict=strict) for item in value]
    if strict:
        raise InputError(f"{value!r} cannot be stored as JSON. Use numbers, text, lists and dicts.")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: unpack(item) for key, item in value.items()}
    if value[_TAG] == "float":
        return float(value["value"])
    return np.array(unpack(value["value"]), np.dtype(value[_TAG]))[()]


def _untagged(value: Any) -> Any:
    if isinstance(value, list):
        return [_untagged(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: _untagged(item) for key, item in value.items()}
    if value[_TAG][1] in "Mm":
        return np.asarray(unpack(value)).astype(str).tolist()
    return _untagged(value["value"])


def for_other_readers(packed: dict[str, Any], reserved: tuple[str, ...] = ()) -> dict[str, Any]:
    """Packed attributes as ordinary JSON, with those that would alter the data renamed."""
    renamed = _CF_ENCODING.union(reserved)
    if "since" in str(packed.get("units")):
        renamed |= {"units", "calendar"}
    return {f"original_{k}" if k in renamed else k: _untagged(v) for k, v in packed.items()}


def dumps(document: dict[str, Any]) -> bytes:
    return json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
