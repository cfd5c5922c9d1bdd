"""The default method keeps its targets on measured cells."""

import pytest

from benchmarks.field_test import FORMS, ROWS, chain, score


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_error_and_stated_uncertainty(row, form):
    result = score(row, chain(), FORMS[form])
    assert result.worst_rmse <= row.targets[form]
    assert result.covered >= 0.9
    assert result.median_std < 2 * row.targets[form]
