import multiprocessing

import numpy as np
import polars as pl
import pytest

from cellgauge import CellgaugeError, Fleet, InputError, Samples, run
from cellgauge.pipeline import shards
from cellgauge.pipeline.run import write_results
from cellgauge.pipeline.tables import TABLES

FLEET = Fleet.uniform("lead-carbon", match="rack-*")


def batches(ends):
    """The assets take turns, each until its own last second."""
    for start in range(0, max(ends.values()), 100):
        time = np.arange(start, start + 100.0)
        for number, (asset, end) in enumerate(ends.items(), 1):
            current = 50 * np.sin(time / (8 + number))
            cells = 2.05 + 6e-4 * current[:, None] + 0.001 * np.arange(3 + number)
            if start < end:
                yield Samples.of(asset, time, current=current, cell_voltages=cells)


@pytest.fixture
def small_parcels(monkeypatch):
    monkeypatch.setattr(shards, "PARCEL_WORK", 15_000)
    monkeypatch.setattr(shards, "LEAST_WORK", 45_000)
    monkeypatch.setattr(shards, "MOST_AHEAD", 150_000)


def test_two_processes_give_the_results_of_one(tmp_path, small_parcels):
    ends = {"rack-b": 2000, "rack-a": 300, "stranger": 200, "rack-c": 1950}
    one = run(batches(ends), FLEET, tmp_path / "one")
    running = []
    two = write_results(
        shards.sharded_steps(batches(ends), FLEET, cores=2),
        FLEET,
        tmp_path / "two",
        csv=False,
        progress=lambda _: running.append(len(multiprocessing.active_children())),
    )
    assert max(running) == 2 and not multiprocessing.active_children()
    assert one.rows_rejected == {"unknown_asset": 200}
    assert ("rack-a", "silent") in [(alert.asset, alert.kind) for alert in one.open_alerts]
    assert two == one
    for name in TABLES:
        first, second = (pl.read_parquet(tmp_path / f / f"{name}.parquet") for f in ("one", "two"))
        assert first.equals(second)


@pytest.mark.parametrize(
    ("ends", "cores"),
    [
        ({"rack-a": 200, "rack-b": 200}, 2),
        ({"rack-a": 3000}, 2),
        ({"rack-a": 1000, "rack-b": 1000}, 1),
    ],
    ids=["short log", "one asset", "one core"],
)
def test_no_process_starts_that_would_not_pay(ends, cores, small_parcels):
    rows = 0
    for step in shards.sharded_steps(batches(ends), FLEET, cores):
        assert not multiprocessing.active_children()
        rows += step.rows
    assert rows == sum(ends.values())


def test_assets_that_come_one_after_another_are_shared_too(small_parcels):
    log = [s for asset in ("rack-a", "rack-b") for s in batches({asset: 1500})]
    most = rows = 0
    for step in shards.sharded_steps(log, FLEET, cores=2):
        most, rows = max(most, len(multiprocessing.active_children())), rows + step.rows
    assert (most, rows) == (2, 3000)


def test_a_damaged_log_ends_the_processes(small_parcels):
    def damaged():
        yield from batches({"rack-a": 500, "rack-b": 500})
        assert multiprocessing.active_children()
        raise InputError("damaged")

    with pytest.raises(InputError, match="damaged"):
        list(shards.sharded_steps(damaged(), FLEET, cores=2))
    assert not multiprocessing.active_children()


def test_settings_that_a_stage_cannot_use_are_named_by_a_shard_too(small_parcels):
    fleet = Fleet.uniform("lead-carbon", denoise={"wavelet": "none"})
    with pytest.raises(InputError, match="'none' is not a discrete wavelet"):
        list(shards.sharded_steps(batches({"rack-a": 500, "rack-b": 500}), fleet, cores=2))
    assert not multiprocessing.active_children()


def test_a_process_that_dies_fails_the_run(small_parcels):
    def killing():
        yield from batches({"rack-a": 500, "rack-b": 500})
        for shard in multiprocessing.active_children():
            shard.kill()

    with pytest.raises(CellgaugeError, match="died"):
        list(shards.sharded_steps(killing(), FLEET, cores=2))
