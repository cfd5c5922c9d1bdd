"""`cellgauge run` on a log and on one ten times as long: its CPU time and its peak memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.commands import cost, side_by_side
from benchmarks.tables import against, print_table

CELLS = 16
ROWS = 50_000  # the long log fills every buffer more than once
START_ROWS = 600


def main() -> None:
    headings = ["Format", "CPU s, short", "long", "Ratio", "MB, short", "long", "Ratio"]
    with tempfile.TemporaryDirectory() as folder:
        title = f"{CELLS} cells, {ROWS:,} and {10 * ROWS:,} rows; CPU time is less start-up"
        print_table(title, headings, _rows(Path(folder)))


def _rows(folder: Path) -> Iterator[list[object]]:
    cost(*_run(folder, "csv", START_ROWS))  # compiles
    for form in ("csv", "parquet"):
        runs = [_run(folder, form, rows) for rows in (START_ROWS, ROWS, 10 * ROWS)]
        start, short, long = side_by_side(runs, times=2)
        before, after = short.cpu_s - start.cpu_s, long.cpu_s - start.cpu_s
        time = against(f"{form} time", after / before, most=12, digits=1)
        memory = against(f"{form} memory", long.megabytes / short.megabytes, most=2)
        yield [form, before, after, time, round(short.megabytes), round(long.megabytes), memory]


def _run(folder: Path, form: str, rows: int) -> list[object]:
    """Write a log, and give the command that runs it."""
    log = folder / f"{rows}.{form}"
    (_log(rows).sink_csv if form == "csv" else _log(rows).sink_parquet)(log)
    return ["run", log, "--profile", "lead-carbon", "--out", folder / f"{form}-{rows}"]


def _log(rows: int) -> pl.LazyFrame:
    second = pl.col("Test Time / s")
    current = 50 * (second / 90).sin() + 20 * (second / 7).sin()
    cells = {
        f"Cell Voltage {n} / V": (2.05 + 6e-4 * current + 1e-3 * (second * n).sin()).round(4)
        for n in range(1, CELLS + 1)
    }
    times = pl.LazyFrame({"Test Time / s": pl.int_range(rows, eager=True)})
    return times.with_columns(current.round(2).alias("Current / A"), **cells)
