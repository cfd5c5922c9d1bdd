import numpy as np
import pytest

from cellgauge.schemas.errors import InputError
from cellgauge.schemas.profile import BUILT_IN, CHEMISTRIES, load_profile


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_a_built_in_profile_names_its_source_and_charges_within_its_limits(name):
    profile = load_profile(name)
    assert profile.chemistry == name
    assert profile.source
    middle = np.interp(0.5, profile.ocv.soc, profile.ocv.volts)
    limits = profile.limits
    assert limits.voltage_min < middle < profile.charge.full_voltage <= limits.voltage_max


def test_twice_the_capacity_has_half_the_resistance():
    one = load_profile("lead-carbon")
    two = one.scaled_to(2 * one.capacity_ah)
    np.testing.assert_allclose(two.circuit.r0, np.divide(one.circuit.r0, 2))
    for small, large in zip(one.circuit.branches, two.circuit.branches, strict=True):
        np.testing.assert_allclose(large.resistance, np.divide(small.resistance, 2))
        assert large.time_constant == small.time_constant
    assert two.health.resistance_new is None  # a guess, so it is learned
    assert two.ocv == one.ocv


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("version = 1", "version = 2", "version"),
        ("voltage_min = 1.8", "voltage_min = 2.8", "minimum"),
        ("volts = [1.96, ", "volts = [2.96, ", "volts must rise"),
        ("soc = [0.0, ", "soc = [0.1, ", "from 0 to 1"),
        ("temperature = [-20.0, ", "temperature = [", "row per temperature"),
        ("capacity_ah = 500.0", "capacity_ah = inf", "capacity_ah"),
    ],
)
def test_an_inconsistent_profile_is_refused(tmp_path, right, wrong, cause):
    path = tmp_path / "mine.toml"
    path.write_text((BUILT_IN / "lead-carbon.toml").read_text().replace(right, wrong))
    with pytest.raises(InputError, match=cause):
        load_profile(path)


def test_an_unknown_name_lists_the_built_in_ones():
    with pytest.raises(InputError, match="lead-carbon, lead-acid"):
        load_profile("lithium")
