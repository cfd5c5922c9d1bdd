"""The fault stage: finds the cells and sensors that do not behave like their peers."""

from collections.abc import Iterator

import msgspec

from cellgauge.pipeline.faults.current import Polarity, judge_offset
from cellgauge.pipeline.faults.ledger import Ledger, Verdict
from cellgauge.pipeline.faults.levels import Gauge, Levels
from cellgauge.pipeline.faults.peers import MIN_PEERS, middle
from cellgauge.pipeline.faults.response import Response
from cellgauge.pipeline.stage import BlockStage, BlockState
from cellgauge.schemas.block import Block
from cellgauge.schemas.fleet import Battery
from cellgauge.schemas.results import Output


class FaultState(BlockState, kw_only=True, eq=False):
    widths: tuple[int, int] = (0, 0)  # cell voltages and cell temperatures
    ledger: Ledger = msgspec.field(default_factory=Ledger)
    polarity: Polarity = msgspec.field(default_factory=Polarity)
    levels: Levels | None = None
    response: Response | None = None


class FaultStage(BlockStage[FaultState]):
    """Raises and clears alerts, from the raw signals. Passes no blocks on."""

    name = "faults"
    state_type = FaultState

    def __init__(self, battery: Battery) -> None:
        super().__init__(battery)
        self._gauge = Gauge(self.profile)

    def step(self, state: FaultState, item: Block) -> tuple[FaultState, Output]:
        # A preview could raise an alert that the final block never clears.
        return (state, Output()) if item.provisional else super().step(state, item)

    def advance(self, state: FaultState, block: Block) -> Output:
        output, now = Output(), float(block.samples.time[-1])
        cells, sensors, _ = block.samples.widths
        if (cells, sensors) != state.widths:
            reason = (
                f"The asset now reports {cells} cell voltages and {sensors} temperatures, not "
                f"{state.widths[0]} and {state.widths[1]}; the checks start again."
            )
            output.alerts += state.ledger.close(block.asset, now, reason)
            state.widths = cells, sensors
            state.levels = state.response = None
        for verdict in self._judge(state, block):
            output.alerts += state.ledger.enter(verdict, block.asset, now)
        return output

    def _judge(self, state: FaultState, block: Block) -> Iterator[Verdict]:
        """Give the block to each check, and yield the verdicts on the windows that it completes."""
        samples, (cells, sensors) = block.samples, state.widths
        volts = samples.cell_voltages
        median = middle(volts)
        step = block.step.copy()
        if block.after_gap:
            step[0] = 0
        seconds = float(step.sum())

        c_rate = samples.current / self.profile.capacity_ah
        state.polarity.add(c_rate, median, seconds, block.after_gap)
        if state.polarity.due:
            yield from state.polarity.close()
        if block.estimates is not None and block.period > state.seen_until:  # once a period
            yield judge_offset(block.estimates, self.profile.capacity_ah)

        if cells > MIN_PEERS:
            response = state.response = state.response or Response.empty(cells)
            response.add(volts, seconds, block.after_gap)
            if response.due:
                yield from response.close()

        if cells > 1 or sensors > MIN_PEERS:
            levels = state.levels = state.levels or Levels.empty(cells, sensors)
            heat = samples.cell_temperatures
            levels.add(volts, median, heat, samples.current, step, self._gauge)
            if levels.due:
                resistive = state.ledger.raised("high_resistance", cells)
                yield from levels.close(samples.time[-1], self._gauge, explained=resistive)
