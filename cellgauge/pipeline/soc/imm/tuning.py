"""How far the filter trusts its model. Errors are standard deviations; currents are C-rates."""

from typing import NamedTuple

from cellgauge.schemas.profile import Profile


class Tuning(NamedTuple):
    # From the profile
    ocv_error: float  # V
    capacity_error: float
    polarisation_error: float
    full_voltage: float
    full_c_rate: float

    offset_error: float = 0.01
    offset_memory_s: float = 10 * 86400.0
    zeroing_error: float = 0.001
    counting_error: float = 0.002  # per sqrt(unit soc)
    leak_error: float = 0.001  # per sqrt hour
    timing_error: float = 0.1
    gassing_loss: float = 0.5
    ageing: float = 0.004  # per sqrt(unit soc)

    soc_axis_error: float = 0.005
    ocv_error_per_kelvin: float = 0.0002
    polarisation_error_per_kelvin: float = 0.02
    gassing_error: float = 0.5
    bias_span: float = 0.3
    bias_memory_s: float = 36000.0
    gain_memory_s: float = 3600.0
    past_c_rate: float = 0.5
    slow_share: float = 0.5

    noise: float = 0.002
    noise_per_volt: float = 0.05
    noise_memory_s: float = 60.0
    step_noise: float = 0.1
    widening: float = 2.0
    fast_share: float = 0.5
    smooth: float = 0.0


def tuning_for(profile: Profile) -> Tuning:
    known = profile.uncertainty
    return Tuning(
        known.voltage,
        known.capacity,
        known.polarisation,
        profile.charge.full_voltage,
        profile.charge.full_c_rate,
    )
