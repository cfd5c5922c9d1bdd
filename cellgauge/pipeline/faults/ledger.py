"""Turns verdicts into alerts that are raised once and cleared once."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from cellgauge.schemas.arrays import Array
from cellgauge.schemas.results import Alert

RAISE_AFTER = 2  # verdicts in a row beyond the limit; one odd window is not a fault
CLEAR_BELOW = 0.6  # of the limit, so that a cell near it does not come and go
CLEAR_AFTER = 6  # verdicts in a row below that


class Verdict(NamedTuple):
    """What one check makes of one window."""

    check: str
    value: Array  # per cell, or one for the string; NaN says nothing
    limit: Array | float
    evidence: Callable[[int], str]  # a sentence on the value with this index
    kind: Callable[[int], str] | None = None  # the diagnosis, if it is not the check's name
    per_cell: bool = True
    raise_after: int = RAISE_AFTER
    clear_after: int = CLEAR_AFTER
    can_clear: bool = True  # false if a faulty cell too would look healthy in this window


class Case(msgspec.Struct, array_like=True):
    """A cell that is under suspicion or has an alert."""

    streak: int = 0  # verdicts in a row that speak for a change
    kind: str | None = None  # of the raised alert
    limit: float = 0.0  # that raised it; a limit that widens later does not clear it


class Ledger(msgspec.Struct):
    """The open cases of an asset, by check and by cell. Cell 0 is the string."""

    cases: dict[str, dict[int, Case]] = {}

    def enter(self, verdict: Verdict, asset: str, time: float) -> list[Alert]:
        """The alerts that this verdict raises or clears."""
        cases = self.cases.setdefault(verdict.check, {})
        first = int(verdict.per_cell)
        limits = np.broadcast_to(verdict.limit, verdict.value.shape)
        alerts = []
        for cell in sorted({*cases, *(np.flatnonzero(verdict.value > limits) + first).tolist()}):
            index = cell - first
            value, limit = float(verdict.value[index]), float(limits[index])
            case = cases.setdefault(cell, Case())
            if np.isnan(value + limit) or (case.kind and not verdict.can_clear):
                continue
            if case.kind:
                for_change = value < CLEAR_BELOW * min(limit, case.limit)
            else:
                for_change, case.limit = value > limit, limit
            case.streak = case.streak + 1 if for_change else 0
            if case.streak >= (verdict.clear_after if case.kind else verdict.raise_after):
                kind = case.kind or (verdict.kind(index) if verdict.kind else verdict.check)
                alerts.append(_alert(asset, time, cell, kind, case, verdict.evidence(index)))
                case.streak, case.kind = 0, None if case.kind else kind
            if not case.streak and not case.kind:
                del cases[cell]
        return alerts

    def close(self, asset: str, time: float, reason: str) -> list[Alert]:
        """Clear every alert and forget every suspicion."""
        alerts = [
            _alert(asset, time, cell, case.kind, case, reason)
            for cases in self.cases.values()
            for cell, case in cases.items()
            if case.kind
        ]
        self.cases = {}
        return alerts

    def raised(self, check: str, cells: int) -> Array:
        """Whether each cell has an alert from this check."""
        mask = np.zeros(cells, bool)
        mask[[cell - 1 for cell, case in self.cases.get(check, {}).items() if case.kind]] = True
        return mask


def _alert(asset: str, time: float, cell: int, kind: str, case: Case, evidence: str) -> Alert:
    """The alert that changes the state of `case`."""
    return Alert(
        asset, time, cell or None, kind, "warning", "cleared" if case.kind else "raised", evidence
    )
