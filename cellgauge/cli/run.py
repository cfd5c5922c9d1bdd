"""`cellgauge run`: the whole chain on log files, with no server."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.cli import options
from cellgauge.cli.output import print_notes, print_summary, progress_bar
from cellgauge.pipeline.collector import spare_the_collector
from cellgauge.schemas.errors import InputError

if TYPE_CHECKING:
    from cellgauge.pipeline.logs import LogOptions
    from cellgauge.schemas.samples import Samples


def run(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG", help="CSV, Parquet, JSON Lines or xlsx, oldest first."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")],
    csv: Annotated[bool, typer.Option("--csv", help="Write the tables as CSV too.")] = False,
    profile: options.Profile = None,
    fleet: options.FleetPath = None,
    capacity: options.Capacity = None,
    series: options.Series = None,
    initial_soc: options.InitialSoc = None,
    method: options.Method = None,
    current_sign: options.CurrentSign = None,
    columns: options.Columns = None,
    asset: options.Asset = None,
    start: options.Start = None,
    timezone: options.Timezone = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    wavelet: options.Wavelet = None,
    levels: options.Levels = None,
    n: options.WindowExponent = None,
    alpha: options.Alpha = None,
) -> None:
    """Estimate charge, health and faults from log files, and write tables and a report."""
    spare_the_collector()
    from cellgauge.pipeline.logs import check_log
    from cellgauge.pipeline.result_files import file_names

    batteries = options.make_fleet(
        profile,
        fleet,
        capacity=capacity,
        series=series,
        initial_soc=initial_soc,
        method=method,
        current_sign=current_sign,
        wavelet=wavelet,
        levels=levels,
        n=n,
        alpha=alpha,
    )
    # A rule turns its assets' currents, so one that gets its sign here must have the rules' sign.
    signs = {battery.settings.current_sign for battery in batteries.batteries}
    log_options = options.make_log_options(
        columns,
        asset,
        start,
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        current_sign=signs.pop() if len(signs) == 1 else None,
    )
    results = {(out / name).resolve() for name in file_names(csv)}
    for log in logs:  # before the work starts, so that a bad last file does not waste it
        print_notes(log, check_log(log, log_options))
        if log.resolve() in results:
            raise InputError(f"{log}: the results would overwrite this log; choose another --out")

    with progress_bar("Estimating (the first run also compiles)") as advance:
        from cellgauge.pipeline.run import write_results
        from cellgauge.pipeline.shards import sharded_steps, usable_cores

        batches = _read_all(logs, log_options, advance)
        with closing(sharded_steps(batches, batteries, usable_cores())) as steps:
            summary = write_results(steps, batteries, out, csv)
    print_summary(summary, out)


def _read_all(
    logs: list[Path], log_options: "LogOptions", advance: Callable[[float], None]
) -> Iterator["Samples"]:
    from cellgauge.pipeline.logs import read_log

    sizes = [log.stat().st_size for log in logs]
    total, before = sum(sizes), 0
    for log, size in zip(logs, sizes, strict=True):

        def report(done: float, before: int = before, size: int = size) -> None:
            advance((before + done * size) / total)

        yield from read_log(log, log_options, report)
        before += size
