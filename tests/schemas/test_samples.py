import numpy as np
import pytest

from cellgauge import InputError, Samples

TIME = [0, 1, 2]


@pytest.mark.parametrize(
    ("time", "columns", "cause"),
    [
        (TIME, {"current": [1, 2]}, r"current has shape \(2,\).*each of the 3 times"),
        (TIME, {"current": 5.0}, r"current has shape \(\)"),
        (TIME, {"cell_voltages": [2.0, 2.0, 2.0]}, "needs a row of channels"),
        (TIME, {"cell_voltages": [[2.0], [2.0, 2.0], []]}, "cell_voltages must be an array"),
        (TIME, {"voltage": ["a", "b", "c"]}, "voltage must be an array of numbers"),
        (TIME, {"curent": TIME}, "'curent' is not a column"),
        (0.0, {}, "time has shape"),
        (np.array(TIME, "datetime64[ns]"), {}, "time is Unix seconds"),
    ],
)
def test_columns_that_the_kernels_could_not_index_are_refused(time, columns, cause):
    with pytest.raises(InputError, match=cause):
        Samples.of("rack", time, **columns)


def test_none_is_no_reading():
    samples = Samples.of("rack", TIME, current=[1, None, 3])
    np.testing.assert_array_equal(samples.current, [1, np.nan, 3])
    assert samples.widths == (0, 0, 0)
