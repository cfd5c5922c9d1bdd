"""The stage that estimates every cell's state of charge and resistance."""

import msgspec
import numpy as np

from cellgauge.pipeline.faults import current
from cellgauge.pipeline.model import REFERENCE_C
from cellgauge.pipeline.soc.estimator import Memory, Signals
from cellgauge.pipeline.soc.imm.estimator import ImmUkf
from cellgauge.pipeline.soc.methods import other_method
from cellgauge.pipeline.stage import BlockStage, BlockState
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import Block
from cellgauge.schemas.fleet import Battery
from cellgauge.schemas.results import Output, SocRows


class SocState(BlockState, kw_only=True, eq=False):
    cells: int = 0
    celsius: float = REFERENCE_C  # the last reading, or what is assumed without one
    filters: Memory = msgspec.field(default_factory=dict)
    method: str = "imm-ukf"
    memory: Memory = msgspec.field(default_factory=dict)  # of any other method
    trust: Array = msgspec.field(default_factory=current.start)


class SocStage(BlockStage[SocState]):
    """The IMM-UKF always runs, since health rests on it. Another method replaces only its SOC."""

    name = "soc"
    state_type = SocState

    def __init__(self, battery: Battery) -> None:
        super().__init__(battery)
        self._imm = ImmUkf(self.profile)
        self._method = other_method(self.settings.method, self.profile)

    def advance(self, state: SocState, block: Block) -> Output:
        assert block.regime is not None
        samples = block.samples
        signals = self._signals(block, state.celsius, unbroken=self._prepare(state, block))
        state.celsius = float(signals.celsius[-1])
        estimate, estimates = self._imm.estimate(state.filters, signals)
        if self._method:
            measured = samples.resistance[-1] / block.series
            ohms = np.where(np.isnan(measured), estimates.resistance, measured)
            estimate = self._method.estimate(state.memory, signals, ohms)
            estimates.soc, estimates.soc_std = estimate.cell_soc, estimate.cell_soc_std
        doubted = current.check(state.trust, block, signals, self.profile.charge.full_voltage)
        soc_std = estimate.soc_std
        if doubted.any():
            soc_std = np.maximum(soc_std, current.UNKNOWN_STD * doubted)
            estimates.soc_std = np.maximum(estimates.soc_std, current.UNKNOWN_STD * doubted[-1])
        rows = SocRows(
            asset=block.asset,
            time=samples.time,
            soc=estimate.soc,
            soc_std=soc_std,
            regime=block.regime,
            current=samples.current,
            voltage=samples.voltage,
            temperature=samples.temperature,
            bms_soc=samples.bms_soc,
            bms_soc_gap=samples.bms_soc - estimate.soc,
        )
        onward = msgspec.structs.replace(block, denoised=None, estimates=estimates)
        onward.current_faults = current.faults(state.trust)
        return Output(blocks=[onward], soc=[rows])

    def fresh_memories(self, cells: int) -> tuple[Memory, Memory]:
        """`filters` and `memory` as they start, which shows what stored ones must look like."""
        return self._imm.start(cells, None), self._method.start(cells, None) if self._method else {}

    def _prepare(self, state: SocState, block: Block) -> bool:
        """Start or bridge the estimators as needed. True if the block carries straight on."""
        cells = block.samples.cell_voltages.shape[1]
        fresh = cells != state.cells
        given = None if state.cells else self.settings.initial_soc
        if fresh:
            state.cells, state.filters = cells, self._imm.start(cells, given)
        elif block.after_gap:
            self._imm.bridge(state.filters, float(block.step[0]))

        if fresh or state.method != self.settings.method:
            state.method = self.settings.method
            state.memory = self._method.start(cells, given) if self._method else {}
        elif self._method and block.after_gap:
            self._method.bridge(state.memory, float(block.step[0]))
        return not (fresh or block.after_gap)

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
