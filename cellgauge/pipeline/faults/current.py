"""Checks of the current sensor: its sign and its zero. Neither needs peers."""

import math

import msgspec
import numpy as np

from cellgauge.pipeline.faults.ledger import Verdict
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import CellEstimates

STEPS = 32  # of the current, in a window
WINDOW_S = 300.0  # at least
STEP_C_RATE = 0.01  # a smaller change of the current may be its sensor's noise
CORRELATION_LIMIT = 0.6  # chance goes this far below 0 about once in 10,000 windows of 32 steps
OFFSET_LIMIT_C_RATE = 0.02  # half a charge a day; a smaller offset is only corrected for


def judge_offset(estimates: CellEstimates, capacity_ah: float) -> Verdict:
    """The SOC stage tracks the offset. It counts once it is three deviations beyond the limit."""
    offset, std = estimates.current_offset, estimates.current_offset_std
    limit = OFFSET_LIMIT_C_RATE * capacity_ah + 3 * std
    evidence = (
        f"The current seems to read {abs(offset):.3g} ± {std:.2g} A too "
        f"{'high' if offset > 0 else 'low'} (limit {limit:.3g} A)."
    )
    return Verdict("current_offset", np.abs([offset]), limit, lambda _: evidence, per_cell=False)


class Polarity(msgspec.Struct):
    """More charging current must raise the voltage. Sums their steps, i and v, over a window."""

    last: tuple[float, float] = (math.nan, math.nan)
    steps: int = 0
    ii: float = 0.0
    vv: float = 0.0
    iv: float = 0.0
    seconds: float = 0.0

    def add(self, c_rate: Array, volts: Array, seconds: float, after_gap: bool) -> None:
        i = np.diff(c_rate, prepend=math.nan if after_gap else self.last[0])
        v = np.diff(volts, prepend=self.last[1])
        telling = (np.abs(i) > STEP_C_RATE) & ~np.isnan(v)
        i, v = i[telling], v[telling]
        self.last = float(c_rate[-1]), float(volts[-1])
        self.steps += len(i)
        self.ii += float(i @ i)
        self.vv += float(v @ v)
        self.iv += float(i @ v)
        self.seconds += seconds

    @property
    def due(self) -> bool:
        return self.steps >= STEPS and self.seconds >= WINDOW_S

    def close(self) -> list[Verdict]:
        """Judge the window and open the next."""
        correlation = self.iv / math.sqrt(self.ii * self.vv) if self.vv else math.nan
        evidence = (
            f"Over {self.steps} changes of the current, its correlation with the voltage is "
            f"{correlation:+.2f}; it is positive when charging current counts as positive."
        )
        self.steps, self.ii, self.vv, self.iv, self.seconds = 0, 0.0, 0.0, 0.0, 0.0
        value = np.array([-correlation])
        return [
            Verdict("current_sign", value, CORRELATION_LIMIT, lambda _: evidence, per_cell=False)
        ]
