"""Why a cell has left its peers, judged by the course that its offset has taken."""

from typing import Self

import msgspec
import numpy as np

from cellgauge.schemas.arrays import Array

WINDOWS = 48  # that are kept
MIN_WINDOWS = 5  # since the onset; fewer fit any story
CLEARLY_BETTER = 3.0  # a cause must leave this many times less unexplained than each rival


class Drift(msgspec.Struct, eq=False):
    """The latest windows, oldest first."""

    time: Array
    charge: Array  # that had passed through the string, in capacities
    offset: Array  # windows × cells: SOC above the peers, as far as the voltage shows it

    @classmethod
    def empty(cls, cells: int) -> Self:
        return cls(np.empty(0), np.empty(0), np.empty((0, cells), np.float32))

    def add(self, time: float, charge: float, offset: Array) -> None:
        self.time = np.append(self.time, time)[-WINDOWS:]
        self.charge = np.append(self.charge, charge)[-WINDOWS:]
        self.offset = np.vstack([self.offset, offset], dtype=np.float32)[-WINDOWS:]

    def diagnose(self, index: int) -> tuple[str, str]:
        """The kind of alert for a cell, and a clause that gives the reason.

        From some onset, a leak makes the offset fall with time, a small capacity makes it follow
        the charge, and an imbalance shifts it once. Imbalance also stands for "cannot tell".
        """
        known = ~np.isnan(self.offset[:, index])
        offset, time, charge = self.offset[known, index], self.time[known], self.charge[known]
        if len(offset) < MIN_WINDOWS:
            return "imbalance", "it is too early to tell why"
        onsets = np.arange(len(offset) - MIN_WINDOWS + 1)[:, None]
        since = np.arange(len(offset)) >= onsets
        shift, _ = _best_fit(np.tri(len(offset)).T, offset)
        leak, per_day = _best_fit(since * (time - time[onsets]) / 86400, offset)
        small, per_charge = _best_fit(since * (charge - charge[onsets]), offset)
        if per_day < 0 and offset[-1] < 0 and CLEARLY_BETTER * leak < min(shift, small):
            return "self_discharge", f"it falls by {-100 * per_day:.0f} points of SOC a day"
        if per_charge > 0 and CLEARLY_BETTER * small < min(shift, leak):
            share = 100 / (1 + per_charge)
            return "low_capacity", f"it moves as if it had {share:.0f} % of their capacity"
        return "imbalance", "neither time nor charge alone explains its course"


def _best_fit(courses: Array, offset: Array) -> tuple[float, float]:
    """The squared error and the slope of the row of `courses` that fits `offset` best."""
    x, y = courses - courses.mean(axis=1, keepdims=True), offset - offset.mean()
    slopes = x @ y / np.maximum((x**2).sum(axis=1), 1e-30)
    errors = ((y - slopes[:, None] * x) ** 2).sum(axis=1)
    return float(errors.min()), float(slopes[errors.argmin()])
