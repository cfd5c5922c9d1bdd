"""The stage that sums up each five minutes of event time as resistance and state of health."""

import math

import msgspec
import numpy as np

from cellgauge.pipeline.stage import BlockStage, BlockState
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import Block
from cellgauge.schemas.results import CellRows, HealthRow, Output

PERIOD = np.dtype(
    [
        (name, "f8")
        for name in (
            # Sums over the period, weighted by excitation
            "excitation",
            "resistance",
            "resistance_25c",
            # The latest values
            "resistance_std",
            "soc",
            "soc_std",
            "voltage",
        )
    ]
)


def state_of_health(resistance: Array, new: float, end_of_life: float) -> Array:
    """Shu's eq. 25: 1 at the new resistance and 0 at the end of life. Not clipped."""
    return (end_of_life - resistance) / (end_of_life - new)


class HealthState(BlockState, kw_only=True, eq=False):
    start: float | None = None  # of the open period
    series: int = 1
    cells: Array = msgspec.field(default_factory=lambda: np.zeros(0, PERIOD))


class HealthStage(BlockStage[HealthState]):
    name = "health"
    state_type = HealthState

    def advance(self, state: HealthState, block: Block) -> Output:
        found = block.estimates
        assert found is not None
        output = Output() if block.period == state.start else self._report(state, block.asset)
        if block.period != state.start or len(found.soc) != len(state.cells):
            state.start, state.series = block.period, block.series
            state.cells = np.zeros(len(found.soc), PERIOD)
        cells = state.cells
        cells["excitation"] += found.excitation
        cells["resistance"] += found.excitation * found.resistance
        cells["resistance_25c"] += found.excitation * found.resistance_25c
        cells["resistance_std"] = found.resistance_std
        cells["soc"], cells["soc_std"] = found.soc, found.soc_std
        cells["voltage"] = block.samples.cell_voltages[-1]
        return output

    def preview(self, scratch: HealthState, block: Block) -> Output:
        output = self.advance(scratch, block) if len(block) else Output()
        output.extend(self._report(scratch, block.asset))
        return output

    def _report(self, state: HealthState, asset: str) -> Output:
        if state.start is None:
            return Output()
        cells, health = state.cells, self.profile.health
        new = health.resistance_new or math.nan
        end = new * health.end_of_life_ratio
        excitation = np.where(cells["excitation"] > 0, cells["excitation"], np.nan)
        ohms = cells["resistance"] / excitation
        ohms_std = np.where(excitation > 0, cells["resistance_std"], np.nan)
        soh = state_of_health(cells["resistance_25c"] / excitation, new, end)
        seen = excitation > 0

        def mean(values: Array) -> float:
            return float(values[seen].mean()) if seen.any() else math.nan

        string = HealthRow(
            asset=asset,
            time=state.start,
            resistance_ohm=mean(ohms) * state.series,
            resistance_ohm_std=mean(ohms_std) * state.series,
            soh_resistance=mean(soh),
            soh_resistance_std=mean(ohms_std) / (end - new),
            soh_resistance_uncorrected=mean(state_of_health(ohms, new, end)),
            resistance_reason=None if seen.any() else "the current did not change",
            capacity_ah=math.nan,
            soh_capacity=math.nan,
            capacity_reason="not estimated",
            soc_nameplate=float(cells["soc"].min()) * mean(soh),
        )
        rows = CellRows(
            asset=asset,
            time=state.start,
            cell=np.arange(1, len(cells) + 1),
            soc=cells["soc"].copy(),
            soc_std=cells["soc_std"].copy(),
            voltage=cells["voltage"].copy(),
            resistance_ohm=ohms,
            soh_resistance=soh,
            soh_resistance_std=ohms_std / (end - new),
        )
        return Output(health=[string], cells=[rows])
