"""JSON Lines: on each line an object, or an array of them, as in the stream's messages."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec
import polars as pl

from cellgauge.pipeline.logs.sources import BATCH_BYTES, Batch, Wanted, check_width
from cellgauge.pipeline.logs.text import Text
from cellgauge.schemas.errors import InputError

START = re.compile(r"\s*(\[\s*)?\{")
_INDENTED = re.compile(r"\s*([\[{] *)+\r?\n")
_NOT_FINITE = re.compile(rb"NaN|-?Infinity")  # not JSON, but Python's own module writes them
_UNREADABLE = msgspec.DecodeError, UnicodeDecodeError, RecursionError


class JsonLinesSource:
    """Anything but an object is a row without readings."""

    def __init__(self, text: Text) -> None:
        if _INDENTED.match(text.head):
            raise InputError("its JSON spans lines; write one object a line, as jq -c '.[]' does")
        self._text = text
        keys: dict[str, Any] = {}  # of the whole file, since a sensor may first report late
        for rows, _ in self._objects(dict[str, msgspec.Raw]):
            for row in rows:
                keys.update(dict.fromkeys(row))
            check_width(len(keys))
        self.headers = list(keys)

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        for rows, done in self._objects(dict[str, Any]):
            columns = {i: [row.get(self.headers[i]) for row in rows] for i in wanted}
            table = {str(i): _column(columns[i], numeric) for i, numeric in wanted.items()}
            yield Batch(pl.DataFrame(table), done)

    def _objects(self, kind: Any) -> Iterator[tuple[list[dict[str, Any]], float]]:
        decoder = msgspec.json.Decoder(kind | list[Any])
        for piece, done in self._text.pieces(BATCH_BYTES):
            lines = piece.encode().split(b"\n")
            yield [row for line in lines if line.strip() for row in _decode(decoder, line)], done


def _decode(decoder: msgspec.json.Decoder[Any], line: bytes) -> list[dict[str, Any]]:
    line, found = line.removeprefix(b"\xef\xbb\xbf"), {}
    try:
        found = decoder.decode(line)
    except _UNREADABLE:
        with suppress(*_UNREADABLE):
            found = decoder.decode(_NOT_FINITE.sub(b"null", line))
    rows = found if isinstance(found, list) else [found]
    return [row if isinstance(row, dict) else {} for row in rows or [{}]]


def _column(values: list[Any], numeric: bool) -> pl.Series:
    kinds = set(map(type, values))
    if not numeric or (str in kinds and list not in kinds):
        return pl.Series([None if v is None else str(v) for v in values], dtype=pl.String)
    if list not in kinds:
        return pl.Series(_floats(values), dtype=pl.Float64)
    check_width(max(len(v) for v in values if isinstance(v, list)))
    rows = [_floats(v) if isinstance(v, list) else None for v in values]
    return pl.Series(rows, dtype=pl.List(pl.Float64))


def _floats(values: list[Any]) -> list[float | None]:
    try:
        return msgspec.convert(values, list[float | None], strict=False)
    except msgspec.ValidationError:
        return [None] if len(values) == 1 else [_floats([value])[0] for value in values]
