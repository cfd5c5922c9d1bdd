"""Logs cut into unbroken runs of the mean cell's voltage, current and temperature."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from cellgauge.pipeline.model import REFERENCE_C
from cellgauge.pipeline.stages.denoise import DenoiseStage
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import Block
from cellgauge.schemas.errors import InputError
from cellgauge.schemas.fleet import Battery
from cellgauge.schemas.samples import Samples

LEAST_SAMPLES = 20  # a shorter run shows nothing
HARMLESS_GAP = 0.02  # of the charge that a log spans: a gap that can hide less is counted across
LONGEST_GAP_S = 3600.0


@dataclass
class Run:
    name: str
    slow: bool
    time: Array  # s, rising
    current: Array  # A
    voltage: Array  # V per cell
    temperature: Array  # °C
    series: int = 1
    resistance: Array | None = None  # Ω per cell, where the BMS measures it

    @cached_property
    def charge(self) -> Array:
        """Ah since the run began."""
        return cumulative_trapezoid(self.current, self.time, initial=0) / 3600

    @cached_property
    def step(self) -> Array:
        return np.diff(self.time, prepend=self.time[0])


def runs_of(name: str, log: Iterable[Samples], battery: Battery, slow: bool) -> list[Run]:
    """Clean a log as `run` would for a battery of the same chemistry. Raises `InputError`."""
    assets = defaultdict(list)
    for samples in log:
        assets[samples.asset].append(samples)
    runs: list[Run] = []
    for batches in assets.values():
        samples = Samples.concat(batches)
        # The capacity is yet to be found; for telling readings from garbage, any near size does.
        amperes = np.abs(samples.current[np.isfinite(samples.current)])
        size = float(np.quantile(amperes, 0.99)) if len(amperes) else 0.0
        guess = battery._replace(profile=battery.profile.scaled_to(size or 1.0))
        # At that size a slow test's plateau would pass for a frozen voltage.
        stage = DenoiseStage(guess, most_ah=max(size, _charge_spanned(samples)))
        state, output = stage.step(stage.start(), samples)
        output.extend(stage.flush(state))
        blocks = [block for block in output.blocks if len(block)]
        if not blocks:
            raise InputError(f"{name}: no row is usable: {output.rejected[0].detail}")
        runs += _unbroken(name, slow, blocks)
    if not runs:
        raise InputError(f"{name}: no stretch of {LEAST_SAMPLES} usable rows without a gap")
    return runs


def _charge_spanned(samples: Samples) -> float:
    """Ah, roughly, from rows that are yet to be cleaned."""
    step = np.diff(samples.time)
    counted = (step > 0) & (step <= LONGEST_GAP_S) & np.isfinite(samples.current[1:])
    return float(np.ptp(np.cumsum(np.r_[0, step[counted] * samples.current[1:][counted]]))) / 3600


def _unbroken(name: str, slow: bool, blocks: list[Block]) -> Iterator[Run]:
    samples, series = Samples.concat([block.samples for block in blocks]), blocks[0].series
    step = np.concatenate([block.step for block in blocks])
    gap = np.concatenate([(np.arange(len(block)) == 0) & block.after_gap for block in blocks])
    span = np.ptp(np.cumsum(samples.current * step * ~gap))
    amperes = np.maximum(np.abs(samples.current), np.abs(np.roll(samples.current, 1)))
    breaks = gap & ((amperes * step > HARMLESS_GAP * span) | (step > LONGEST_GAP_S))
    for rows in np.split(np.arange(len(samples)), np.flatnonzero(breaks)):
        if len(rows) < LEAST_SAMPLES:
            continue
        part = samples[rows]
        celsius = _filled(part.time, part.temperature)
        yield Run(
            name,
            slow,
            part.time,
            part.current,
            part.voltage / series,
            np.full(len(rows), REFERENCE_C) if celsius is None else celsius,
            series,
            _filled(part.time, part.resistance / series),
        )


def _filled(time: Array, readings: Array) -> Array | None:
    known = np.isfinite(readings)
    return np.interp(time, time[known], readings[known]) if known.any() else None
