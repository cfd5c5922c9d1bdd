"""CSV, read in pieces: quickly where a piece is regular, and carefully where it is not."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import polars as pl

from cellgauge.pipeline.logs.sources import BATCH_BYTES, Batch, Wanted

MAX_QUOTED_LINES = 100  # a quote that stays open for longer is a stray one


class CsvSource:
    """Comma-separated UTF-8, with the headers in the first row that is not empty."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            self.headers = _read_headers(file)

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        size = self._path.stat().st_size
        with self._open() as file:
            _read_headers(file)
            while lines := _read_piece(file):
                table = self._parse_regular(lines, wanted)
                if table is None:
                    table = _parse_irregular(lines, wanted)
                yield Batch(table, file.buffer.tell() / size)

    def _open(self) -> TextIO:
        return self._path.open(encoding="utf-8-sig", errors="replace")

    def _parse_regular(self, lines: list[str], wanted: Wanted) -> pl.DataFrame | None:
        """None unless each line is one row, and each number is a number."""
        schema = {
            str(i): pl.Float64 if wanted.get(i) else pl.String for i in range(len(self.headers))
        }
        try:
            scan = pl.scan_csv("".join(lines).encode(), has_header=False, schema=schema)
            table = scan.select(str(i) for i in wanted).collect()
        except pl.exceptions.PolarsError:
            return None
        has_empty_row = table.select(pl.all_horizontal(pl.all().is_null()).any()).item()
        return table if table.height == len(lines) and not has_empty_row else None


def _read_headers(file: TextIO) -> list[str]:
    return next((row for row in csv.reader(file, skipinitialspace=True) if any(row)), [])


def _read_piece(file: TextIO) -> list[str]:
    """Whole lines that do not end inside a quoted field."""
    lines = file.readlines(BATCH_BYTES)
    quotes = sum(line.count('"') for line in lines)
    for _ in range(MAX_QUOTED_LINES):
        if quotes % 2 == 0 or not (line := file.readline()):
            break
        lines.append(line)
        quotes += line.count('"')
    return lines


def _parse_irregular(lines: list[str], wanted: Wanted) -> pl.DataFrame:
    try:
        rows = list(csv.reader(lines, skipinitialspace=True, strict=True))
    except csv.Error:  # a stray quote must cost its own row at most
        rows = [next(csv.reader([line], skipinitialspace=True)) for line in lines]
    rows = [row for row in rows if any(map(str.strip, row))]
    columns = {str(i): [row[i] if i < len(row) else None for row in rows] for i in wanted}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
