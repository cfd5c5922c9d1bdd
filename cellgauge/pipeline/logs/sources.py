"""The file formats. Each gives its headers, then batches of the columns asked for."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import fastexcel
import msgspec
import polars as pl

BATCH_VALUES = 500_000  # bounds memory; large enough that the cost per batch does not show
BATCH_ROWS = 50_000  # keeps progress moving on narrow logs
BATCH_BYTES = 2 << 20  # the same, for text

Wanted = Mapping[int, bool]
"""The positions of the columns to read, and for each whether it holds plain numbers."""


class Batch(NamedTuple):
    table: pl.DataFrame  # each column is named after its position
    done: float  # the share of the file read so far


class Source(Protocol):
    """An open log. It may be read more than once; a damaged file raises its library's error."""

    headers: list[str]

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        """Every data row in file order. Columns of numbers may still come as text."""


class ParquetSource:
    def __init__(self, path: Path) -> None:
        self._scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        self.headers = self._scan.collect_schema().names()

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        rows = self._scan.select(pl.len()).collect().item()
        scan = self._scan.select(pl.nth(i).alias(str(i)) for i in wanted)
        yield from _sliced(scan, rows, len(wanted))


class ExcelSource:
    """The first sheet of a workbook. The format cannot be streamed, so it is held in memory."""

    def __init__(self, path: Path) -> None:
        book = fastexcel.read_excel(path)
        first = book.load_sheet(0, header_row=None, n_rows=1, dtypes="string").to_polars()
        self.headers = [name or "" for name in first.row(0)] if first.height else []
        sheet = book.load_sheet(0, schema_sample_rows=None).to_polars()
        self._sheet = sheet.filter(pl.any_horizontal(False, pl.all().is_not_null()))

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        scan = self._sheet.lazy().select(pl.nth(i).alias(str(i)) for i in wanted)
        yield from _sliced(scan, self._sheet.height, len(wanted))


class JsonLinesSource:
    """An object per line. A line that is not one is a row without readings."""

    def __init__(self, path: Path) -> None:
        self._path = path
        keys: dict[str, Any] = {}  # of the whole file, since a sensor may first report late
        for rows, _ in self._objects(dict[str, msgspec.Raw]):
            for row in rows:
                keys.update(row)
        self.headers = list(keys)

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        for rows, done in self._objects(dict[str, Any]):
            columns = {i: [row.get(self.headers[i]) for row in rows] for i in wanted}
            table = {str(i): _json_column(columns[i], numeric) for i, numeric in wanted.items()}
            yield Batch(pl.DataFrame(table), done)

    def _objects(self, kind: Any) -> Iterator[tuple[list[dict[str, Any]], float]]:
        decoder, size = msgspec.json.Decoder(kind), self._path.stat().st_size
        with self._path.open("rb") as file:
            while lines := file.readlines(BATCH_BYTES):
                yield [_decode(decoder, line) for line in lines if line.strip()], file.tell() / size


def _decode(decoder: msgspec.json.Decoder[Any], line: bytes) -> dict[str, Any]:
    line = line.removeprefix(b"\xef\xbb\xbf")
    try:
        return decoder.decode(line)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        pass
    try:  # Python's own json module writes NaN, which is not JSON
        return decoder.decode(line.replace(b"NaN", b"null"))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return {}


def _json_column(values: list[Any], numeric: bool) -> pl.Series:
    if not numeric:
        return pl.Series([None if v is None else str(v) for v in values], dtype=pl.String)
    if list not in set(map(type, values)):
        return pl.Series(_floats(values), dtype=pl.Float64)
    rows = [_floats(v) if isinstance(v, list) else None for v in values]
    return pl.Series(rows, dtype=pl.List(pl.Float64))


def _floats(values: list[Any]) -> list[float | None]:
    try:
        return msgspec.convert(values, list[float | None], strict=False)
    except msgspec.ValidationError:
        return [None] if len(values) == 1 else [_floats([value])[0] for value in values]


def _sliced(scan: pl.LazyFrame, rows: int, width: int) -> Iterator[Batch]:
    size = max(1, min(BATCH_ROWS, BATCH_VALUES // width))
    for start in range(0, rows, size):
        yield Batch(scan.slice(start, size).collect(), min(1.0, (start + size) / rows))
