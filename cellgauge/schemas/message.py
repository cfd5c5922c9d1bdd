"""The JSON message on the raw topic: one reading as an object, or several as an array."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from cellgauge.schemas.arrays import Array
from cellgauge.schemas.errors import InputError
from cellgauge.schemas.samples import MATRICES, VECTORS, Samples

MAX_BYTES = 4 << 20  # uncompressed; four times what Kafka allows by default
MAX_DEPTH = 32  # of arrays and objects; a message needs 3
TOO_LARGE, TOO_DEEP = "too_large", "too_deep"

_NOT_STRUCTURE = bytes(set(range(256)).difference(b'[]{}"'))

# With these bounds any one reading fits into Kafka's usual megabyte.
Name = Annotated[str, Meta(min_length=1, max_length=1000)]
Channels = Annotated[list[float | None], Meta(max_length=10_000)] | None


class LimitError(InputError):
    """A message is past a limit. `reason` is that of its dead letter."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Reading(msgspec.Struct, omit_defaults=True, gc=False):
    """One asset at one instant, in the units of `Samples`. Null means no reading.

    Unknown keys are ignored. Whether the values make a usable sample is for the stages to say.
    """

    asset: Name
    time: float | Annotated[datetime, Meta(tz=True)] | None  # Unix seconds or RFC 3339
    current: float | None
    voltage: float | None = None
    temperature: float | None = None
    resistance: float | None = None
    bms_soc: float | None = None
    cell_voltages: Channels = None
    cell_temperatures: Channels = None
    branch_currents: Channels = None


_Message = Reading | list[Reading]
_DECODER = msgspec.json.Decoder(_Message)


def decode(data: bytes) -> list[Reading]:
    """The readings in a message. Raises `InputError`."""
    return decode_as(_DECODER, data)


def decode_as(decoder: msgspec.json.Decoder[Any], data: bytes) -> list[Any]:
    """The objects in a message that holds one, or an array of them. Raises `InputError`."""
    if len(data) > MAX_BYTES:
        raise LimitError(TOO_LARGE, f"it has {len(data):,} bytes; the limit is {MAX_BYTES:,}")
    if _too_deep(data):
        raise LimitError(TOO_DEEP, f"it is nested more than {MAX_DEPTH} deep")
    return parse(decoder, data)


def parse(decoder: msgspec.json.Decoder[Any], data: bytes) -> list[Any]:
    """The same, without the limits on size and nesting."""
    try:
        message = _parse(decoder, data)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"not JSON in UTF-8: {error}") from error
    return message if isinstance(message, list) else [message]


def encode(readings: Sequence[Reading]) -> bytes:
    return msgspec.json.encode(readings[0] if len(readings) == 1 else readings)


def to_samples(readings: Sequence[Reading]) -> Iterator[Samples]:
    """One asset's readings, in order, split wherever the number of channels changes."""
    for _, group in itertools.groupby(readings, widths_of):
        run = list(group)
        columns: dict[str, Any] = {
            **{name: [getattr(reading, name) for reading in run] for name in VECTORS},
            **{name: [getattr(reading, name) or () for reading in run] for name in MATRICES},
        }
        time = [t.timestamp() if isinstance(t, datetime) else t for t in columns.pop("time")]
        with np.errstate(over="ignore"):  # beyond float32 is infinite, which no stage accepts
            samples = Samples.of(run[0].asset, time, **columns)
        yield samples


def to_readings(samples: Samples) -> list[Reading]:
    """Readings whose message gives the same arrays again, but for NaN in place of infinity."""
    columns = {
        name: [value if math.isfinite(value) else None for value in getattr(samples, name).tolist()]
        for name in VECTORS
    }
    for name, width in zip(MATRICES, samples.widths, strict=True):
        if width:
            columns[name] = _shortened(getattr(samples, name)).tolist()
    rows = zip(*columns.values(), strict=True)
    return [Reading(samples.asset, **dict(zip(columns, row, strict=True))) for row in rows]


def _parse(decoder: msgspec.json.Decoder[Any], data: bytes) -> Any:
    try:
        return decoder.decode(data)
    except msgspec.ValidationError:
        raise
    except msgspec.DecodeError:
        # Many gateways write NaN, which only the slower parser takes.
        return decoder.decode(msgspec.json.encode(json.loads(data)))


def _too_deep(data: bytes) -> bool:
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = data.translate(None, _NOT_STRUCTURE)
    if marks.count(b"[") + marks.count(b"{") <= MAX_DEPTH:
        return False
    brackets = np.frombuffer(b"".join(marks.split(b'"')[::2]), np.uint8)  # outside of strings
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return bool(np.cumsum(2 * opens - 1).max(initial=0) > MAX_DEPTH)


def widths_of(reading: Reading) -> tuple[int, int, int]:
    """As `Samples.widths`."""
    return (
        len(reading.cell_voltages or ()),
        len(reading.cell_temperatures or ()),
        len(reading.branch_currents or ()),
    )


def _shortened(values: Array) -> Array:
    """Doubles that print briefly (2.036, not 2.0360000133514404) and are the same float32."""
    shortest = exact = values.astype(np.float64)
    for decimals in (7, 4):
        rounded = exact.round(decimals)
        shortest = np.where(rounded.astype(np.float32) == values, rounded, shortest)
    return shortest
