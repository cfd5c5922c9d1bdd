"""`cellgauge run` from a Parquet log to result files: its rate, its scaling and its start-up."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from msgspec.structs import replace

from benchmarks.commands import Cost, cost
from benchmarks.peers import filterpy_rate
from benchmarks.tables import against, print_table
from cellgauge import Samples
from cellgauge.pipeline.shards import usable_cores
from cellgauge.pipeline.simulate import build_fleet, simulate
from cellgauge.pipeline.simulate.files import log_table
from cellgauge.pipeline.tables import TABLES

PROFILE = "lead-carbon"
CELLS, ROWS = 345, 3600  # an hour at 1 Hz
DUTIES = 4  # a simulated string for each, which larger logs repeat
COPIES = 10


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        title = f"From a file: an hour of {COPIES * DUTIES} strings of {CELLS} cells"
        print_table(title, ["Measure", "Result", "From"], _rows(Path(folder)))


def _rows(folder: Path) -> Iterator[list[object]]:
    def run(log: Path, cores: int = 1) -> Cost:
        return cost("run", log, "--profile", PROFILE, "--out", folder / f"on-{cores}", cores=cores)

    small = _write(folder / "small.parquet", _simulated(strings=1, cells=16, rows=600))
    run(small)  # compiles
    starts = [run(small, cores=2) for _ in range(3)]
    helped = statistics.median(cost("--help", cores=2).wall_s for _ in range(5))
    started = statistics.median(start.wall_s for start in starts)
    yield ["`--help`, s", against("help", helped, most=0.5), ""]
    yield ["`run` on a small log, s", against("small log", started, most=3), "16 cells, 600 rows"]
    start_s = statistics.median(start.cpu_s for start in starts)

    def growth(what: str, few: Cost, many: Cost) -> Iterator[list[object]]:
        before, after = few.cpu_s - start_s, many.cpu_s - start_s
        time = against(f"{what} time", after / before, most=12, digits=1)
        memory = against(f"{what} memory", many.megabytes / few.megabytes, most=10, digits=1)
        yield [f"Ten times the {what}: time", time, f"{before:.1f} and {after:.1f} CPU s"]
        yield ["and memory", memory, f"{few.megabytes:.0f} and {many.megabytes:.0f} MB"]

    batches = _simulated(DUTIES, CELLS, ROWS)
    copies = [replace(s, asset=f"{s.asset}-{n}") for s in batches for n in range(COPIES)]
    large = _write(folder / "large.parquet", copies)
    before, one, after = filterpy_rate(), run(large), filterpy_rate()
    rate, peer = COPIES * DUTIES * CELLS * ROWS / one.cpu_s, (before + after) / 2
    rates = f"{rate:,.0f} and {peer:,.0f} cell-samples per CPU s"
    yield ["Times one filterpy UKF", against("file rate", rate / peer, least=250, digits=0), rates]
    if usable_cores() > 1:
        two = run(large, cores=2)
        _assert_same(folder / "on-1", folder / "on-2")
        gain = against("two cores", one.wall_s / two.wall_s, least=1.6)
        times = f"{one.wall_s:.1f} and {two.wall_s:.1f} s; {two.cpu_s:.1f} CPU s on two"
        yield ["Two cores against one", gain, times]
    yield from growth("assets", run(_write(folder / "few.parquet", batches)), one)

    # One string's time would drown in the scatter of start-up, so it is a tenth of ten strings'.
    single = [samples for samples in batches if samples.asset == batches[0].asset]
    repeated = [replace(s, asset=f"{s.asset}-{n}") for s in single for n in range(COPIES)]
    ten = run(_write(folder / "repeated.parquet", repeated))
    narrow = run(_write(folder / "narrow.parquet", single))
    narrow = narrow._replace(cpu_s=start_s + (ten.cpu_s - start_s) / COPIES)
    yield from growth("cells", narrow, run(_write(folder / "wide.parquet", _wider(single))))


def _simulated(strings: int, cells: int, rows: int) -> list[Samples]:
    return [samples for samples, _ in simulate(build_fleet(PROFILE, strings, cells), rows, seed=0)]


def _wider(batches: list[Samples]) -> list[Samples]:
    return [
        replace(
            samples,
            voltage=COPIES * samples.voltage,
            cell_voltages=np.tile(samples.cell_voltages, COPIES),
            cell_temperatures=np.tile(samples.cell_temperatures, COPIES),
        )
        for samples in batches
    ]


def _write(path: Path, batches: list[Samples]) -> Path:
    """As `cellgauge simulate` does: the strings take turns, some minutes at a time."""
    pl.concat(map(log_table, batches)).write_parquet(path, row_group_size=8192)
    return path


def _assert_same(one: Path, other: Path) -> None:
    for name in TABLES:
        first, second = (pl.read_parquet(folder / f"{name}.parquet") for folder in (one, other))
        assert first.equals(second), f"{name} differs between one core and two"
