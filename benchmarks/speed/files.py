"""`cellgauge run` from a Parquet log to result files: its rate, its scaling and its start-up."""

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
STRINGS = 8  # that are simulated, two to a duty; larger logs repeat them
TIMES = 10
ROUNDS = 3  # of every run, of which the quickest counts: a shared machine only ever adds time


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        title = f"From a file: an hour of {TIMES * STRINGS} strings of {CELLS} cells"
        print_table(title, ["Measure", "Result", "From"], _rows(Path(folder)))


def _rows(folder: Path) -> Iterator[list[object]]:
    costs, peer = _measure(folder)
    helped, small, large = costs["help"].wall_s, costs["small", 2].wall_s, costs["large", 1]
    yield ["`--help`, s", against("help", helped, most=0.5), ""]
    yield ["`run` on a small log, s", against("small log", small, most=3), "16 cells, 600 rows"]

    rate = TIMES * STRINGS * CELLS * ROWS / large.cpu_s
    rates = f"{rate:,.0f} and {peer:,.0f} cell-samples per CPU s"
    yield ["Times one filterpy UKF", against("file rate", rate / peer, least=250, digits=0), rates]
    if usable_cores() > 1:
        _assert_same(folder / "large-1", folder / "large-2")
        one, two = large.wall_s, costs["large", 2].wall_s
        gain = against("two cores", one / two, least=1.6)
        yield ["Two cores against one", gain, f"{one:.1f} and {two:.1f} s"]
        one, two = costs["half", 1].wall_s, costs["half", 2].wall_s
        yield ["and with half the strings", one / two, f"{one:.1f} and {two:.1f} s"]

    start_s = costs["small", 1].cpu_s
    yield from _growth("assets", costs["few", 1], large, start_s)
    # One string's time would drown in the scatter of start-up, so it is a tenth of ten strings'.
    narrow = costs["narrow", 1]._replace(cpu_s=start_s + (costs["ten", 1].cpu_s - start_s) / TIMES)
    yield from _growth("cells", narrow, costs["wide", 1], start_s)


def _growth(what: str, few: Cost, many: Cost, start_s: float) -> Iterator[list[object]]:
    before, after = few.cpu_s - start_s, many.cpu_s - start_s
    time = against(f"{what} time", after / before, most=12, digits=1)
    memory = against(f"{what} memory", many.megabytes / few.megabytes, most=10, digits=1)
    yield [f"Ten times the {what}: time", time, f"{before:.2f} and {after:.2f} CPU s"]
    yield ["and memory", memory, f"{few.megabytes:.0f} and {many.megabytes:.0f} MB"]


def _measure(folder: Path) -> tuple[dict[object, Cost], float]:
    """The cost of each log on one core and of some on two, and the peer's rate."""

    def run(name: str, cores: int) -> Cost:
        log, out = folder / f"{name}.parquet", folder / f"{name}-{cores}"
        return cost("run", log, "--profile", PROFILE, "--out", out, cores=cores)

    runs = [(name, 1) for name in _write_logs(folder)] + [("small", 2), ("half", 2), ("large", 2)]
    run("small", 1)  # compiles
    rounds, peers = [], []
    for _ in range(ROUNDS):
        rounds.append({"help": cost("--help", cores=2)} | {key: run(*key) for key in runs})
        peers.append(filterpy_rate())
    costs = {key: [found[key] for found in rounds] for key in rounds[0]}
    return {key: Cost(*np.min(found, axis=0)) for key, found in costs.items()}, max(peers)


def _write_logs(folder: Path) -> list[str]:
    """As `cellgauge simulate` does: the strings take turns, some minutes at a time."""
    few = _simulated(STRINGS, CELLS, ROWS)
    single = [samples for samples in few if samples.asset == few[0].asset]
    logs = {
        "small": _simulated(strings=1, cells=16, rows=600),
        "narrow": single,
        "ten": _copies(single, TIMES),
        "wide": _wider(single),
        "few": few,
        "half": _copies(few, TIMES // 2),
        "large": _copies(few, TIMES),
    }
    for name, batches in logs.items():
        table = pl.concat(map(log_table, batches))
        table.write_parquet(folder / f"{name}.parquet", row_group_size=8192)
    return list(logs)


def _simulated(strings: int, cells: int, rows: int) -> list[Samples]:
    return [samples for samples, _ in simulate(build_fleet(PROFILE, strings, cells), rows, seed=0)]


def _copies(batches: list[Samples], count: int) -> list[Samples]:
    return [replace(s, asset=f"{s.asset}-{n}") for s in batches for n in range(count)]


def _wider(batches: list[Samples]) -> list[Samples]:
    return [
        replace(
            samples,
            voltage=TIMES * samples.voltage,
            cell_voltages=np.tile(samples.cell_voltages, TIMES),
            cell_temperatures=np.tile(samples.cell_temperatures, TIMES),
        )
        for samples in batches
    ]


def _assert_same(one: Path, other: Path) -> None:
    for name in TABLES:
        first, second = (pl.read_parquet(folder / f"{name}.parquet") for folder in (one, other))
        assert first.equals(second), f"{name} differs between one core and two"
