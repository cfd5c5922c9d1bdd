"""The demo: a small mixed fleet with faults, run through the chain and scored."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import polars as pl

from cellgauge.pipeline.run import run
from cellgauge.pipeline.simulate.files import truth_table
from cellgauge.pipeline.simulate.scenario import Duty, Fault, SimulatedString
from cellgauge.pipeline.simulate.scoring import Finding, SocError, match_faults, soc_errors
from cellgauge.pipeline.simulate.stream import simulate, with_progress
from cellgauge.pipeline.summary import Summary
from cellgauge.schemas.fleet import AssetSettings, Fleet
from cellgauge.schemas.profile import load_profile

HOURS = 4


class Demo(NamedTuple):
    strings: list[SimulatedString]
    summary: Summary
    soc_errors: dict[str, SocError]
    findings: list[Finding]


def demo_fleet() -> list[SimulatedString]:
    """Every built-in chemistry and every duty. One string is healthy."""

    def string(
        asset: str, profile: str, ah: float, duty: Duty, cells: int, step_s: float, *faults: Fault
    ) -> SimulatedString:
        cell = load_profile(profile).scaled_to(ah)
        return SimulatedString(asset, cell, duty, cells, step_s, faults=faults)

    resistance = Fault("high_resistance", cell=117, start=3600)
    noise = Fault("sensor_noisy", cell=290, start=7200)
    stuck = Fault("sensor_stuck", cell=5, start=5400)
    leak = Fault("self_discharge", cell=9, start=1800, size=1.0)
    heat = Fault("abnormal_heating", cell=41, start=3600)
    return [
        string("plant", "lead-carbon", 500, "regulation", 345, 2, resistance, noise),
        string("solar-farm", "lfp", 280, "pv", 16, 1, stuck),
        string("substation", "nca", 100, "regulation", 14, 2, leak),
        string("depot", "nmc", 150, "cc-cv", 96, 10, heat),
        string("factory", "lead-acid", 200, "peak-shaving", 24, 10),
    ]


def run_demo(folder: Path, advance: Callable[[float], None], seed: int = 0) -> Demo:
    """Write the results into `folder`. The chain is told each string's profile and capacity."""
    strings = demo_fleet()
    rules = [
        AssetSettings(match=s.asset, profile=s.profile.chemistry, capacity_ah=s.profile.capacity_ah)
        for s in strings
    ]
    chunks = list(simulate(strings, 3600 * HOURS, seed, chunk_s=900))
    truth = pl.concat(truth_table(chunk.truth).select("asset", "time", "soc") for chunk in chunks)
    batches = (chunk.samples for chunk in with_progress(chunks, 3600 * HOURS, advance))
    summary = run(batches, Fleet(rules), folder, truth=truth)
    errors = soc_errors(pl.read_parquet(folder / "soc.parquet", glob=False), truth)
    alerts = pl.read_parquet(folder / "alerts.parquet", glob=False)
    return Demo(strings, summary, errors, match_faults(strings, alerts))
