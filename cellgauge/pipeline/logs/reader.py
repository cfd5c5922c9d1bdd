"""From a log file to batches of samples."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC
from functools import cached_property
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl
from msgspec.structs import replace

from cellgauge.pipeline.logs import values
from cellgauge.pipeline.logs.columns import Column, find_layout, is_absolute_time
from cellgauge.pipeline.logs.delimited import CsvSource
from cellgauge.pipeline.logs.options import LogOptions
from cellgauge.pipeline.logs.sources import ExcelSource, JsonLinesSource, ParquetSource, Source
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.errors import InputError
from cellgauge.schemas.samples import MATRICES, Samples

PLAIN = LogOptions()
BINARY_SHARE = 0.03  # of control bytes; instruments leave a stray few in their text


def read_log(
    path: str | Path, options: LogOptions = PLAIN, progress: Callable[[float], None] | None = None
) -> Iterator[Samples]:
    """Stream a log in bounded batches of one asset each, an asset's rows in file order.

    Every data row is passed on, with NaN for what cannot be read, and the current keeps the
    file's sign. `progress` is told the share of the file that has been consumed.
    Raises `InputError`, naming the file, if it cannot be used at all.
    """
    with naming(path):
        yield from _Log(Path(path), options).read(progress)


def check_log(path: Path, options: LogOptions = PLAIN) -> None:
    """Raise the `InputError` that `read_log` would raise about the file's format or headers."""
    with naming(path):
        _Log(path, options)


class _Log:
    def __init__(self, path: Path, options: LogOptions) -> None:
        self._source = open_source(path)
        if not self._source.headers:
            raise InputError("it has no headers and no rows")
        self._layout = find_layout(self._source.headers, options.columns)
        self._asset = options.asset or path.stem
        self._origin = 0.0
        if start := options.start:
            if is_absolute_time(self._source.headers[self._layout["time"][0].position]):
                raise InputError("--start is for test time, but this log has Unix time")
            self._origin = start.replace(tzinfo=start.tzinfo or UTC).timestamp()

    def read(self, progress: Callable[[float], None] | None) -> Iterator[Samples]:
        empty = True
        for samples in self._batches(progress):
            empty = False
            yield self._fitted(samples) if self._may_differ_in_width(samples) else samples
        if empty:
            raise InputError("it has headers but no rows")

    def _batches(self, progress: Callable[[float], None] | None = None) -> Iterator[Samples]:
        wanted = {
            column.position: role not in ("asset", "time")
            for role, columns in self._layout.items()
            for column in columns
        }
        for table, done in self._source.batches(wanted):
            if table.height:
                yield from self._by_asset(table)
            if progress:
                progress(done)

    def _by_asset(self, table: pl.DataFrame) -> Iterator[Samples]:
        samples = self._samples(table)
        if "asset" not in self._layout:
            yield samples
            return
        names = _series(table, self._layout["asset"][0]).cast(pl.String).replace("", None)
        owners = pl.DataFrame({"asset": names.fill_null(self._asset)}).with_row_index("row")
        for asset, rows in owners.group_by("asset", maintain_order=True).agg("row").iter_rows():
            yield replace(samples[np.array(rows)], asset=asset)

    def _samples(self, table: pl.DataFrame) -> Samples:
        readings = {}
        for role, columns in self._layout.items():
            first, scale = _series(table, columns[0]), columns[0].scale
            if role == "time":
                readings[role] = values.times(first, scale, self._origin)
            elif role in MATRICES:
                readings[role] = _matrix(table, columns)
            elif role != "asset":
                readings[role] = values.numbers(first) * scale
        with np.errstate(over="ignore"):  # too large for float32 is infinite, and no reading
            return Samples.of(self._asset, **readings)

    def _may_differ_in_width(self, samples: Samples) -> bool:
        """Lists have no fixed length, and assets of different sizes can share a log's columns."""
        if any(self._layout[n][0].channel is None for n in MATRICES if n in self._layout):
            return True
        if "asset" not in self._layout or np.array_equal(_filled_widths(samples), samples.widths):
            return False
        return len(self._widths) > 1

    def _fitted(self, samples: Samples) -> Samples:
        """With the channels up to the last one that the asset ever fills."""
        widths = zip(MATRICES, self._widths.get(samples.asset, samples.widths), strict=True)
        return replace(samples, **{n: _resized(getattr(samples, n), w) for n, w in widths})

    @cached_property
    def _widths(self) -> dict[str, Array]:
        """Takes a pass over the log, so that the answer does not depend on the batches."""
        widths: dict[str, Array] = {}
        for samples in self._batches():
            filled = _filled_widths(samples)
            widths[samples.asset] = np.maximum(filled, widths.get(samples.asset, filled))
        return widths


def _series(table: pl.DataFrame, column: Column) -> pl.Series:
    return table.get_column(str(column.position))


def _matrix(table: pl.DataFrame, columns: list[Column]) -> Array:
    first = _series(table, columns[0])
    if first.dtype in (pl.List, pl.Array):
        return values.lists(first) * columns[0].scale
    channels = [column.channel or 0 for column in columns]
    matrix = np.full((max(channels) + 1, table.height), np.nan)
    for channel, column in zip(channels, columns, strict=True):
        matrix[channel] = values.numbers(_series(table, column)) * column.scale
    return matrix.T


def _filled_widths(samples: Samples) -> Array:
    """For each matrix, the number of its last channel with a reading."""
    filled = (np.flatnonzero(~np.isnan(getattr(samples, n)).all(axis=0)) for n in MATRICES)
    return np.array([channels.max(initial=-1) + 1 for channels in filled])


def _resized(matrix: Array, width: int) -> Array:
    resized = np.full((len(matrix), width), np.nan, matrix.dtype)
    resized[:, : matrix.shape[1]] = matrix[:, :width]
    return resized


def open_source(path: Path) -> Source:
    """The format is told by the first bytes, since names often mislead."""
    if path.exists() and not path.is_file():
        raise InputError("it is a folder or a pipe, not a file")
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"PAR1"):
        return ParquetSource(path)
    if head.startswith(b"PK\x03\x04"):
        return ExcelSource(path)
    if sum(byte < 32 and byte not in b"\t\r\n" for byte in head) > BINARY_SHARE * len(head):
        raise InputError("it is not Parquet, xlsx, or CSV or JSON Lines in UTF-8")
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") or path.suffix in (".jsonl", ".ndjson"):
        return JsonLinesSource(path)
    return CsvSource(path)


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Turn whatever goes wrong with the file into one line that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except (pl.exceptions.PolarsError, fastexcel.FastExcelError, csv.Error) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: it is damaged or not a log: {cause}") from error
