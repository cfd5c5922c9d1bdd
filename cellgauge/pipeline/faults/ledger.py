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
    score: Array  # per cell, or one for the string; 1 is the limit, NaN says nothing
    evidence: Callable[[int], str]  # a sentence on the score with this index
    kind: Callable[[int], str] | None = None  # the diagnosis, if it is not the check's name
    per_cell: bool = True
    raise_after: int = RAISE_AFTER


class Case(msgspec.Struct, array_like=True):
    """A cell that is under suspicion or has an alert."""

    streak: int = 0  # verdicts in a row that speak for a change
    kind: str | None = None  # of the raised alert


class Ledger(msgspec.Struct):
    """The open cases of an asset, by check and by cell. Cell 0 is the string."""

    cases: dict[str, dict[int, Case]] = {}

    def enter(self, verdict: Verdict, asset: str, time: float) -> list[Alert]:
        """The alerts that this verdict raises or clears."""
        cases = self.cases.setdefault(verdict.check, {})
        first = int(verdict.per_cell)
        alerts = []
        for cell in sorted({*cases, *(np.flatnonzero(verdict.score > 1) + first).tolist()}):
            index = cell - first
            score = verdict.score[index]
            if np.isnan(score):
                continue
            case = cases.setdefault(cell, Case())
            for_change = score < CLEAR_BELOW if case.kind else score > 1
            case.streak = case.streak + 1 if for_change else 0
            if case.streak >= (CLEAR_AFTER if case.kind else verdict.raise_after):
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
