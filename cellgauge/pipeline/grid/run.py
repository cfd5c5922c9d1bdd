"""The grid stage in one process: a feeder's measurements in, a folder of results out."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from cellgauge.pipeline.grid.summary import GridSummary, summarise
from cellgauge.pipeline.report.feeder import write_feeder_report
from cellgauge.pipeline.result_files import REPORT, TableWriter, file_names, staged, write_summary
from cellgauge.pipeline.stages.grid import GridStage
from cellgauge.pipeline.summary import Tally
from cellgauge.pipeline.tables import GRID_TABLES
from cellgauge.schemas.fleet import Feeder
from cellgauge.schemas.measurements import Measurements
from cellgauge.schemas.results import Output


def run_grid(
    batches: Iterable[Measurements],
    feeder: Feeder,
    folder: Path,
    *,
    csv: bool = False,
    truth: pl.DataFrame | None = None,
) -> GridSummary:
    """Write the tables, summary and report. `truth` (`asset`, `time`, `soc`) is only drawn.

    Raises `InputError` if no row can be used. On any error, earlier results stay as they were.
    """
    stage, tally = GridStage(feeder), Tally()
    with staged(folder, GRID_TABLES) as scratch:
        writer = TableWriter(scratch, GRID_TABLES)
        for output in _outputs(stage, feeder.settings.name, batches, tally):
            writer.add(output)
            tally.accepted += sum(instant.rows for instant in output.instants)
            for rejected in output.rejected_measurements:
                tally.reject(rejected.reason, rejected.detail, len(rejected.rows))
        tally.check()
        tables = writer.finish(csv)
        summary = summarise(feeder, tally, tables, file_names(csv, GRID_TABLES))
        write_feeder_report(scratch / REPORT, summary, tables, truth)
        write_summary(scratch, summary)
    return summary


def _outputs(
    stage: GridStage, feeder: str, batches: Iterable[Measurements], tally: Tally
) -> Iterator[Output]:
    state = stage.start()
    for rows in batches:
        tally.read += len(rows)
        if rows.feeder == feeder:
            state, output = stage.step(state, rows)
            yield output
        else:
            detail = f"they are of the feeder {rows.feeder!r}, not {feeder!r}; see --feeder"
            tally.reject("unknown_feeder", detail, len(rows))
    yield stage.flush(state)
