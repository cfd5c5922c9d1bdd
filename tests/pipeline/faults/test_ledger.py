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
