"""A storage unit on a feeder, and the kinds of measurement that a feeder can send."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from cellgauge.schemas.documents import NonNegative, Positive, Section
from cellgauge.schemas.profile import Fraction, Series

Efficiency = Annotated[float, Meta(ge=0.5, le=1)]


class StorageUnit(Section, frozen=True, kw_only=True):
    """A battery, a DC/DC converter, an inverter and a transformer, in that order, at a bus."""

    bus: int  # as the network file numbers it
    asset: Annotated[str, Meta(min_length=1)]
    profile: str  # a built-in name, or a file relative to the fleet file
    capacity_ah: Positive | None = None  # these two are the profile's if unset
    series: Series | None = None
    initial_soc: Fraction | None = None
    starts_rested: bool = False  # whether the battery was at rest before the first instant
    temperature: Annotated[float, Meta(ge=-60, le=100)] = 25.0  # °C of the cells
    rated_mva: Positive = 0.2
    dc_voltage: Positive = 600.0  # V, nominal, between the converter and the inverter
    ac_voltage: Positive = 400.0  # V line to line at the inverter, for 1 p.u. at the bus
    converter_efficiency: Efficiency = 0.95
    inverter_efficiency: Efficiency = 0.96
    loss_std: Positive = 0.01  # share of `rated_mva` by which the losses may differ from those
    transformer_r_pu: NonNegative = 0.01  # these three on `rated_mva`
    transformer_x_pu: Positive = 0.06
    transformer_iron_loss_pu: NonNegative = 0.0
    in_bus_meter: bool = False  # whether the bus's `p_mw` and `q_mvar` include this unit
    soc_drift: NonNegative = 1e-5  # per √s, of the SOC from what the current explains
    gap_s: Positive = 1000.0  # the last known current is counted for at most this long


class Kind(NamedTuple):
    element: Literal["bus", "line", "transformer", "unit"]  # what the `element` column numbers
    unit: str


KINDS = {
    "vm_pu": Kind("bus", "p.u."),
    "p_mw": Kind("bus", "MW"),  # injection into the grid is positive
    "q_mvar": Kind("bus", "Mvar"),
    "p_from_mw": Kind("line", "MW"),  # into the line at its from-bus
    "q_from_mvar": Kind("line", "Mvar"),
    "p_hv_mw": Kind("transformer", "MW"),  # into the transformer at its high-voltage bus
    "q_hv_mvar": Kind("transformer", "Mvar"),
    # Song's eleven. Units are numbered from 1 on their feeder, in the fleet file's order.
    "battery_v": Kind("unit", "V"),
    "battery_a": Kind("unit", "A"),  # positive charges
    "duty": Kind("unit", ""),  # 1 − battery_v / dc_v
    "dc_v": Kind("unit", "V"),
    "dc_a": Kind("unit", "A"),  # positive charges
    "modulation": Kind("unit", ""),  # inverter_v / dc_v
    "inverter_v": Kind("unit", "V"),  # line to line
    "inverter_degree": Kind("unit", "°"),  # by which the inverter leads its bus
    "inverter_p_mw": Kind("unit", "MW"),  # towards the grid is positive
    "inverter_q_mvar": Kind("unit", "Mvar"),
    "balance_mw": Kind("unit", "MW"),  # power unaccounted for; taken as 0 unless it is sent
}
KIND_NAMES = tuple(KINDS)
"""In arrays a kind is its place here. That is stored, so new kinds go at the end."""
KIND_CODES = {name: code for code, name in enumerate(KIND_NAMES)}
UNIT_KINDS = tuple(name for name, kind in KINDS.items() if kind.element == "unit")
