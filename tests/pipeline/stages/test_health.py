import numpy as np
import pytest

from cellgauge.pipeline.health.resistance import state_of_health
from tests.pipeline.soc.support import OHMS, pulses, results, string

SHU_CONTACT, SHU_NEW, SHU_END = 1.36, 4.656, 8.32  # mΩ
# Table I prints 86.23 for 3.798 mΩ; the paper's text, and eq. 25, give 86.30.
TABLE_I = {5.276: 45.96, 3.798: 86.30, 3.485: 94.84, 3.396: 97.27}
TABLE_III = {3.397: 97.24, 3.428: 96.40, 3.522: 93.83, 3.530: 93.61, 3.533: 93.53, 3.482: 94.92}


@pytest.mark.parametrize(("diaphragm", "percent"), (TABLE_I | TABLE_III).items())
def test_eq_25_reproduces_shus_tables(diaphragm, percent):
    soh = state_of_health(diaphragm + SHU_CONTACT, SHU_NEW, SHU_END)
    assert 100 * soh == pytest.approx(percent, abs=0.005)


def test_there_is_a_row_for_each_five_minutes_with_data():
    first, _ = string(pulses(500), start=200, socs=(0.7, 0.6))
    second, _ = string(pulses(10), start=3000, socs=(0.7, 0.6))
    tables = results(first, second)
    assert tables["health"]["time"].dt.epoch("s").to_list() == [0, 300, 600, 3000]
    assert tables["cells"]["cell"].to_list() == [1, 2] * 4


def test_resistance_is_found_for_each_cell_and_summed_for_the_string():
    ohms = OHMS * np.array([1.0, 1.5, 1.0])
    tables = results(string(pulses(1200), socs=(0.6,) * 3, ohms=ohms)[0])
    cells = tables["cells"][-3:]
    assert cells["resistance_ohm"].to_numpy() == pytest.approx(ohms, rel=0.03)
    assert tables["health"]["resistance_ohm"][-1] == pytest.approx(ohms.sum(), rel=0.03)
    assert cells["soh_resistance"][1] < 0.4 < 0.9 < cells["soh_resistance"][0]


@pytest.mark.parametrize("amperes", [0.0, -50.0])
def test_a_steady_current_shows_no_resistance(amperes):
    health = results(string(np.full(900, amperes))[0])["health"]
    assert health["resistance_ohm"].is_null().all() and health["soh_resistance"].is_null().all()
    assert health["resistance_reason"].is_not_null().all()
