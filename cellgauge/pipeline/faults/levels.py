"""Where each cell sits among its peers: its mean voltage and temperature, and its silences."""

from typing import Self

import msgspec
import numpy as np

from cellgauge.pipeline.faults.drift import Drift
from cellgauge.pipeline.faults.ledger import Verdict
from cellgauge.pipeline.faults.peers import middle, peer_median, scatter
from cellgauge.pipeline.faults.stillness import Stillness
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.profile import Profile

WINDOW_S = 600.0  # of telemetry; gaps do not count
MIN_SAMPLES = 10
MISSING_LIMIT = 0.25  # share of a cell's readings
SOC_LIMIT = 0.05  # healthy cells stay this close to the median of their string
SENSOR_LIMIT_V = 0.006  # and healthy sensors this close to each other
RESISTANCE_LIMIT = 0.25  # share of the overpotential that may differ between healthy cells
OUTLIER_STDS = 5.0  # of the scatter between cells
OFFSET_WINDOWS = 4  # in a row before an alert: time for the cause to show
RECOVERY_WINDOWS = 144  # a day: a cell of low capacity passes its peers in every cycle
HEAT_LIMIT_K = 6.0  # racks are built to keep their cells within about 5 K


class Gauge:
    """What a profile says about the differences between healthy cells."""

    def __init__(self, profile: Profile) -> None:
        circuit = profile.circuit
        row = int(np.abs(np.subtract(circuit.temperature, 25)).argmin())
        tables = (circuit.r0, *(branch.resistance for branch in circuit.branches))
        self.ohms = sum(float(np.median(table[row])) for table in tables)
        self.capacity = 3600 * profile.capacity_ah
        self._soc, self._volts = np.array(profile.ocv.soc), np.array(profile.ocv.volts)

    def soc(self, rested: Array) -> Array:
        return np.interp(rested, self._volts, self._soc)

    def tolerance(self, median: Array, current: Array) -> tuple[Array, Array]:
        """How far in V a healthy cell may be from the median: in all, and by its SOC alone."""
        overpotential = self.ohms * current
        soc = self.soc(median - overpotential)
        below, at, above = np.interp(
            soc + SOC_LIMIT * np.array([[-1], [0], [1]]), self._soc, self._volts
        )
        # Beyond the ends of the curve, the voltage says that the cells are polarised.
        polarised = np.maximum(np.abs(overpotential), np.abs(median - at))
        balance = np.maximum(at - below, above - at)
        return np.hypot(np.hypot(SENSOR_LIMIT_V, balance), RESISTANCE_LIMIT * polarised), balance


class Mean(msgspec.Struct, eq=False):
    """A running mean per column that skips missing readings."""

    total: Array
    count: Array

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls(np.zeros(columns), np.zeros(columns, np.int64))

    def add(self, rows: Array) -> None:
        present = ~np.isnan(rows)
        self.total += np.where(present, rows, 0).sum(axis=0)
        self.count += present.sum(axis=0)

    def take(self) -> Array:
        """The means, NaN where the readings were too few. Starts again."""
        mean = self.total / np.where(self.count >= MIN_SAMPLES / 2, self.count, np.nan)
        self.total, self.count = np.zeros_like(self.total), np.zeros_like(self.count)
        return mean


class Levels(msgspec.Struct, eq=False):
    """The open window, and the course of the earlier ones."""

    offset: Mean  # V above the median cell
    warmth: Mean  # K above the median sensor
    string: Mean  # of the rested voltage, the two tolerances and the charge
    drift: Drift
    stillness: Stillness
    charge: float = 0.0  # in capacities, since the first sample
    seconds: float = 0.0
    samples: int = 0

    @classmethod
    def empty(cls, cells: int, sensors: int) -> Self:
        means = Mean.empty(cells), Mean.empty(sensors), Mean.empty(4)
        return cls(*means, Drift.empty(cells), Stillness.empty(cells))

    def add(
        self, volts: Array, median: Array, heat: Array, current: Array, step: Array, gauge: Gauge
    ) -> None:
        """Take a block. `step` is 0 across a gap."""
        charge = self.charge + np.cumsum(current * step) / gauge.capacity
        rested = median - gauge.ohms * current
        self.string.add(np.column_stack([rested, *gauge.tolerance(median, current), charge]))
        self.offset.add(volts - median[:, None])
        self.stillness.add(volts, median)
        if heat.shape[1]:
            self.warmth.add(heat - middle(heat)[:, None])
        self.charge = float(charge[-1])
        self.seconds += float(step.sum())
        self.samples += len(step)

    @property
    def due(self) -> bool:
        return self.seconds >= WINDOW_S and self.samples >= MIN_SAMPLES

    def close(self, time: float, gauge: Gauge, explained: Array) -> list[Verdict]:
        """Judge the window and open the next. The `explained` cells' offsets are not judged."""
        stuck = self.stillness.close()
        still = stuck.value > stuck.limit
        verdicts = [stuck, self._dropout(), self._offset(time, gauge, explained | still)]
        if len(self.warmth.count):
            verdicts.append(self._heat())
        self.seconds, self.samples = 0.0, 0
        return verdicts

    def _dropout(self) -> Verdict:
        """Against the best-read cell, since some BMSs send their cells only now and then."""
        read = self.offset.count
        best = read.max()
        return Verdict(
            "sensor_dropout",
            1 - read / (best if best >= MIN_SAMPLES else np.nan),
            MISSING_LIMIT,
            lambda i: f"It gave {read[i]} usable readings while other cells gave {best}.",
        )

    def _offset(self, time: float, gauge: Gauge, explained: Array) -> Verdict:
        rested, tolerance, balance, charge = self.string.take()
        mean = self.offset.take()
        offset = np.where(explained, np.nan, mean - peer_median(mean))
        limit = np.maximum(tolerance, OUTLIER_STDS * scatter(mean))
        self.drift.add(time, charge, gauge.soc(rested + offset) - gauge.soc(rested))

        def evidence(i: int) -> str:
            side = "above" if offset[i] > 0 else "below"
            why = f"; {self.drift.diagnose(i)[1]}" if abs(offset[i]) > limit else ""
            return (
                f"It sits {1e3 * abs(offset[i]):.0f} mV {side} its peers "
                f"(limit {1e3 * limit:.0f} mV){why}."
            )

        return Verdict(
            "offset",
            np.abs(offset),
            limit,
            evidence,
            lambda i: self.drift.diagnose(i)[0],
            raise_after=OFFSET_WINDOWS,
            clear_after=RECOVERY_WINDOWS,
            can_clear=bool(balance > limit / 2),  # a flat OCV hides an imbalance
        )

    def _heat(self) -> Verdict:
        mean = self.warmth.take()
        excess = mean - peer_median(mean)
        limit = np.maximum(HEAT_LIMIT_K, OUTLIER_STDS * scatter(mean))
        # Only a sensor per cell names a cell. Otherwise the warmest speaks for the string.
        per_cell = len(mean) == len(self.offset.count)
        sensors = np.arange(len(mean)) if per_cell else np.nan_to_num(excess).argmax(keepdims=True)
        return Verdict(
            "abnormal_heating",
            excess[sensors],
            limit,
            lambda i: (
                f"Temperature sensor {sensors[i] + 1} reads {excess[sensors[i]]:+.1f} K against "
                f"its peers (limit {limit:.1f} K)."
            ),
            per_cell=per_cell,
        )
