"""The stage that estimates every cell's state of charge and resistance."""

import msgspec
import numpy as np

from cellgauge.pipeline.model import REFERENCE_C
from cellgauge.pipeline.soc.estimator import Memory, Signals
from cellgauge.pipeline.soc.imm.estimator import ImmUkf
from cellgauge.pipeline.stage import BlockStage, BlockState
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import Block
from cellgauge.schemas.fleet import Battery
from cellgauge.schemas.results import Output, SocRows


class SocState(BlockState, kw_only=True, eq=False):
    cells: int = 0
    celsius: float = REFERENCE_C  # the last reading, or what is assumed without one
    filters: Memory = msgspec.field(default_factory=dict)


class SocStage(BlockStage[SocState]):
    name = "soc"
    state_type = SocState

    def __init__(self, battery: Battery) -> None:
        super().__init__(battery)
        self._imm = ImmUkf(self.profile)

    def advance(self, state: SocState, block: Block) -> Output:
        assert block.regime is not None
        samples = block.samples
        cells = samples.cell_voltages.shape[1]
        unbroken = cells == state.cells and not block.after_gap
        if cells != state.cells:
            given = None if state.cells else self.settings.initial_soc
            state.cells, state.filters = cells, self._imm.start(cells, given)
        elif block.after_gap:
            self._imm.bridge(state.filters, float(block.step[0]))

        signals = self._signals(block, state.celsius, unbroken)
        state.celsius = float(signals.celsius[-1])
        estimate, estimates = self._imm.estimate(state.filters, signals)
        rows = SocRows(
            asset=block.asset,
            time=samples.time,
            soc=estimate.soc,
            soc_std=estimate.soc_std,
            regime=block.regime,
            current=samples.current,
            voltage=samples.voltage,
            temperature=samples.temperature,
            bms_soc=samples.bms_soc,
            bms_soc_gap=samples.bms_soc - estimate.soc,
        )
        onward = msgspec.structs.replace(block, denoised=None, estimates=estimates)
        return Output(blocks=[onward], soc=[rows])

    def _signals(self, block: Block, celsius: float, unbroken: bool) -> Signals:
        assert block.regime is not None and block.denoised is not None
        step = block.step.copy()
        step[0] *= unbroken
        return Signals(
            step=step,
            regime=block.regime,
            celsius=_hold_last(block.samples.temperature, celsius),
            c_rate=block.samples.current / self.profile.capacity_ah,
            voltages=np.ascontiguousarray(block.samples.cell_voltages),
            smooth_c_rate=block.denoised.current / self.profile.capacity_ah,
            smooth_voltages=np.ascontiguousarray(block.denoised.cell_voltages, np.float32),
        )


def _hold_last(readings: Array, before: float) -> Array:
    """Fill each missing reading with the one before it."""
    last = np.maximum.accumulate(np.arange(1, len(readings) + 1) * np.isfinite(readings))
    return np.concatenate(([before], readings))[last]
