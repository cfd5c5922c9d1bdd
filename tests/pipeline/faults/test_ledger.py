import numpy as np

from cellgauge.pipeline.faults.ledger import CLEAR_AFTER, Ledger, Verdict


def changes(values, ledger=None, limit=1.0, **options):
    ledger = ledger or Ledger()
    verdicts = (Verdict("check", np.array([0, v]), limit, str, **options) for v in values)
    return [
        (alert.time, alert.cell, alert.state)
        for time, verdict in enumerate(verdicts)
        for alert in ledger.enter(verdict, "a", time)
    ]


def test_lone_windows_raise_nothing():
    assert changes([2, 0, 2, 0, 2]) == []


def test_a_value_that_hovers_at_the_limit_is_raised_once():
    assert changes([2, 2] + [0.9] * 20 + [1.1] * 20) == [(1, 2, "raised")]


def test_windows_that_say_nothing_neither_count_nor_interrupt():
    values = [2, np.nan, 2] + [np.nan] * 20 + [0] * CLEAR_AFTER
    assert changes(values) == [(2, 2, "raised"), (len(values) - 1, 2, "cleared")]


def test_only_a_window_that_could_show_the_fault_clears_it():
    ledger = Ledger()
    assert changes([2, 2], ledger) == [(1, 2, "raised")]
    assert changes([2] * 20, ledger, limit=10) == []
    assert changes([0] * 20, ledger, can_clear=False) == []
    assert [alert.state for alert in ledger.close("a", 0, "why")] == ["cleared"]


def enter(ledger, check, value, kind):
    verdict = Verdict(check, np.array([value]), 1.0, str, lambda *_: (kind, ""), can_revise=True)
    return [(alert.kind, alert.state) for alert in ledger.enter(verdict, "a", 0)]


def test_a_kind_is_revised_when_two_diagnoses_in_a_row_agree():
    ledger = Ledger()
    found = [enter(ledger, "check", 2, kind) for kind in "aababb"]
    assert found == [[], [("a", "raised")], [], [], [], [("a", "cleared"), ("b", "raised")]]


def test_two_checks_share_one_alert():
    ledger = Ledger()
    found = [enter(ledger, check, 2, "a") for check in "xxyy"]
    assert found == [[], [("a", "raised")], [], []]
    assert ledger.withdraw("x", [1], "a", 0, "why") == []
    assert [alert.state for alert in ledger.withdraw("y", [1], "a", 0, "why")] == ["cleared"]
