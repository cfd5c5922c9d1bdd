"""Turns verdicts into alerts that are raised once and cleared once."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal, NamedTuple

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
    # The kind and its evidence, given the kind that stands; by default the check's name.
    cause: Callable[[int, str | None], tuple[str, str]] | None = None
    per_cell: bool = True
    raise_after: int = RAISE_AFTER
    clear_after: int = CLEAR_AFTER
    can_clear: bool = True  # false if a faulty cell too would look healthy in this window
    can_revise: bool = False  # whether to ask again for the cause of an open alert

    def diagnose(self, index: int, standing: str | None) -> tuple[str, str]:
        return self.cause(index, standing) if self.cause else (self.check, self.evidence(index))


class Case(msgspec.Struct, array_like=True):
    """A cell that is under suspicion or has an alert."""

    streak: int = 0  # verdicts in a row that speak for a change
    kind: str | None = None  # of the raised alert
    limit: float = 0.0  # that raised it; a limit that widens later does not clear it
    rival: str | None = None  # the kind that the last diagnosis named instead


class Ledger(msgspec.Struct):
    """The open cases of an asset, by check and by cell. Cell 0 is the string.

    Two checks may find the same kind in a cell. Its alert is open while either holds it.
    """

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
            name = partial(self._name, case, asset, time, cell)
            if case.kind and case.streak >= verdict.clear_after:
                alerts += name(None, verdict.evidence(index))
            elif not case.kind and case.streak >= verdict.raise_after:
                alerts += name(*verdict.diagnose(index, None))
            elif case.kind and verdict.can_revise and value > limit:
                kind, evidence = verdict.diagnose(index, case.kind)
                if kind == case.rival:  # twice in a row
                    alerts += name(None, f"The diagnosis is now {kind}. {evidence}")
                    alerts += name(kind, evidence)
                case.rival = None if kind == case.kind else kind
            if not case.streak and not case.kind:
                del cases[cell]
        return alerts

    def close(self, asset: str, time: float, reason: str) -> list[Alert]:
        """Clear every alert and forget every suspicion."""
        alerts = []
        for check, cases in self.cases.items():
            alerts += self.withdraw(check, list(cases), asset, time, reason)
        return alerts

    def withdraw(
        self, check: str, cells: Iterable[int], asset: str, time: float, reason: str
    ) -> list[Alert]:
        """Drop what one check holds against these cells."""
        cases, alerts = self.cases.get(check, {}), []
        for cell in sorted(cases.keys() & set(cells)):
            alerts += self._name(cases.pop(cell), asset, time, cell, None, reason)
        return alerts

    def held(self, *checks: str) -> list[int]:
        """The cells that have an alert from any of these checks."""
        return [n for check in checks for n, case in self.cases.get(check, {}).items() if case.kind]

    def _name(
        self, case: Case, asset: str, time: float, cell: int, kind: str | None, evidence: str
    ) -> list[Alert]:
        """Give an open case no kind, or a suspicion its kind."""
        changed, case.kind, case.streak = kind or case.kind, None, 0
        others = {cases[cell].kind for cases in self.cases.values() if cell in cases}
        case.kind = kind
        if changed is None or changed in others:
            return []
        state: Literal["raised", "cleared"] = "raised" if kind else "cleared"
        return [Alert(asset, time, cell or None, changed, "warning", state, evidence)]
