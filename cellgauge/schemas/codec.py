"""The stored form of blocks, results and stage state: a version byte, then MessagePack.

Structs are maps keyed by field name, so a field added with a default needs no new version.
An array is `[dtype, shape, bytes]`; a record array's dtype is a list of its named fields.
"""

import functools
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from cellgauge.schemas.errors import FormatError

VERSION = 1

T = TypeVar("T")


def encode(value: msgspec.Struct) -> bytes:
    return bytes([VERSION]) + _ENCODER.encode(value)


def decode(data: bytes, kind: type[T]) -> T:
    """Read what `encode` wrote. Raises `FormatError` on anything else."""
    if not data or data[0] != VERSION:
        found = data[0] if data else "none"
        raise FormatError(f"{kind.__name__} has format version {found}; {VERSION} can be read")
    try:
        return _decoder(kind).decode(memoryview(data)[1:])  # type: ignore[arg-type]
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise FormatError(f"damaged {kind.__name__}: {error}") from error


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return dtype_to_descr(value.dtype), value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"cannot store a {type(value).__name__}")


def _unpack(_: type, value: Any) -> Any:
    descr, shape, data = value
    try:
        dtype = descr_to_dtype(descr)
    except SyntaxError as error:  # numpy parses a dtype with commas as Python
        raise ValueError(f"unknown array type {descr!r}") from error
    return np.frombuffer(data, dtype).reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_pack)


@functools.cache
def _decoder(kind: type) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind, dec_hook=_unpack)
