"""The whole chain in one process: samples in, a folder of results out."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from pathlib import Path

import msgspec
import polars as pl

from cellgauge.pipeline.chain import Chain
from cellgauge.pipeline.report import write_report
from cellgauge.pipeline.result_files import REPORT, SUMMARY, TableWriter, file_names, staged
from cellgauge.pipeline.summary import Summary, Tally, summarise
from cellgauge.schemas.errors import CellgaugeError, InputError, UnknownAssetError
from cellgauge.schemas.fleet import Fleet
from cellgauge.schemas.results import Output
from cellgauge.schemas.samples import Samples


def run(
    batches: Iterable[Samples],
    fleet: Fleet,
    folder: str | PathLike[str],
    *,
    csv: bool = False,
    truth: pl.DataFrame | None = None,
    progress: Callable[[int], None] | None = None,
) -> Summary:
    """Run every stage over `batches`, and write the tables, summary and report into `folder`.

    `progress` is told the number of rows read so far. `truth` has the columns `asset`, `time`
    (datetimes or Unix seconds) and `soc`; it is drawn in the report, and no stage sees it.

    Raises `InputError` if no row can be used. On any error, earlier results stay as they were.
    """
    folder, chain, tally = Path(folder), Chain(fleet), Tally()
    earlier = _earlier_files(folder)
    with staged(folder) as scratch:
        writer = TableWriter(scratch)
        for output in _outputs(chain, batches, tally):
            writer.add(output)
            tally.accepted += sum(len(rows.time) for rows in output.soc)
            for rejected in output.rejected:
                tally.reject(rejected.reason, rejected.detail, len(rejected.samples))
            for glitches in output.set_aside:
                tally.set_aside[glitches.asset][glitches.signal] += glitches.count
            if progress:
                progress(tally.read)
        _check(tally)
        tables = writer.finish(csv)
        summary = summarise(tally, tables, fleet, file_names(csv))
        write_report(scratch / REPORT, summary, tables, fleet, truth)
        (scratch / SUMMARY).write_bytes(msgspec.json.format(msgspec.json.encode(summary)) + b"\n")
    for stale in earlier - set(summary.files):
        (folder / stale).unlink(missing_ok=True)
    return summary


def _outputs(chain: Chain, batches: Iterable[Samples], tally: Tally) -> Iterator[Output]:
    for samples in batches:
        tally.read += len(samples)
        try:
            yield chain.feed(samples)
        except UnknownAssetError as error:
            tally.reject("unknown_asset", str(error), len(samples))
    yield chain.flush()


def _check(tally: Tally) -> None:
    if not tally.read:
        raise InputError("there are no rows to read")
    if tally.read != tally.accepted + tally.rejected.total():
        raise CellgaugeError(
            f"{tally.read} rows were read, but {tally.accepted} were accepted and "
            f"{tally.rejected.total()} rejected; this is a bug in cellgauge"
        )
    if not tally.accepted:
        [(reason, _)] = tally.rejected.most_common(1)
        raise InputError(f"none of the {tally.read:,} rows can be used: {tally.examples[reason]}")


def _earlier_files(folder: Path) -> set[str]:
    """What an earlier run wrote here. Its CSV files would contradict the new results."""
    with contextlib.suppress(OSError, msgspec.DecodeError):
        earlier = msgspec.json.decode((folder / SUMMARY).read_bytes(), type=Summary)
        return set(earlier.files) & set(file_names(csv=True))
    return set()
