"""`cellgauge run` on a log and on one ten times as long: its CPU time and its peak memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.commands import cost
from benchmarks.tables import against, print_table

CELLS = 16
ROWS = 25_000  # the long log fills every buffer more than once
START_ROWS = 600


def main() -> None:
    headings = ["Format", "CPU s, short", "long", "Ratio", "MB, short", "long", "Ratio"]
    with tempfile.TemporaryDirectory() as folder:
        title = f"{CELLS} cells, {ROWS:,} and {10 * ROWS:,} rows; CPU time is less start-up"
        print_table(title, headings, _rows(Path(folder)))


def _rows(folder: Path) -> Iterator[list[object]]:
    _measure(folder, "csv", START_ROWS)  # compiles
    start, _ = _measure(folder, "csv", START_ROWS)
    for form in ("csv", "parquet"):
        (short, small), (long, large) = (_measure(folder, form, n) for n in (ROWS, 10 * ROWS))
        short, long = short - start, long - start
        time = against(f"{form} time", long / short, most=12, digits=1)
        memory = against(f"{form} memory", large / small, most=2)
        yield [form, short, long, time, round(small), round(large), memory]


def _measure(folder: Path, form: str, rows: int) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    log = folder / f"log.{form}"
    (_log(rows).sink_csv if form == "csv" else _log(rows).sink_parquet)(log)
    used = cost("run", log, "--profile", "lead-carbon", "--out", folder / "out")
    return used.cpu_s, used.megabytes


def _log(rows: int) -> pl.LazyFrame:
    second = pl.col("Test Time / s")
    current = 50 * (second / 90).sin() + 20 * (second / 7).sin()
    cells = {
        f"Cell Voltage {n} / V": (2.05 + 6e-4 * current + 1e-3 * (second * n).sin()).round(4)
        for n in range(1, CELLS + 1)
    }
    times = pl.LazyFrame({"Test Time / s": pl.int_range(rows, eager=True)})
    return times.with_columns(current.round(2).alias("Current / A"), **cells)
