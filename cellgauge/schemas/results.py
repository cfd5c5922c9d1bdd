"""What the stages find. A field here is a column in the result files and a field in InfluxDB.

Times are Unix seconds. NaN stands for "not known", and is written as null.
"""

from typing import Literal

import msgspec

from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import Block
from cellgauge.schemas.samples import Samples

Severity = Literal["info", "warning", "critical"]


class SocRows(msgspec.Struct, eq=False):
    """A row per accepted sample."""

    asset: str
    time: Array
    soc: Array  # of the lowest plausible cell
    soc_std: Array
    regime: Array  # uint8 `Regime`
    current: Array
    voltage: Array
    temperature: Array
    bms_soc: Array
    bms_soc_gap: Array  # bms_soc − soc


class HealthRow(msgspec.Struct):
    """The string over the five minutes from `time`."""

    asset: str
    time: float
    resistance_ohm: float
    resistance_ohm_std: float
    soh_resistance: float
    soh_resistance_std: float
    soh_resistance_uncorrected: float
    resistance_reason: str | None  # why the resistance is null
    capacity_ah: float
    soh_capacity: float
    capacity_reason: str | None
    soc_nameplate: float


class CellRows(msgspec.Struct, eq=False):
    """A row per cell, over the five minutes from `time`."""

    asset: str
    time: float
    cell: Array  # counted from 1
    soc: Array
    soc_std: Array
    voltage: Array
    resistance_ohm: Array
    soh_resistance: Array
    soh_resistance_std: Array


class Alert(msgspec.Struct, frozen=True):
    """A condition that begins or ends. `asset`, `cell` and `kind` identify the condition."""

    asset: str
    time: float
    cell: int | None  # None for the string
    kind: str
    severity: Severity
    state: Literal["raised", "cleared"]
    evidence: str


class Rejected(msgspec.Struct, eq=False):
    """Samples that cannot be used."""

    reason: str  # from a small fixed set, since it becomes a metric's label
    detail: str  # a sentence for the user
    samples: Samples


class Output(msgspec.Struct, eq=False):
    """All that a step of a stage gives: blocks for the next stage, and results."""

    blocks: list[Block] = []
    soc: list[SocRows] = []
    health: list[HealthRow] = []
    cells: list[CellRows] = []
    alerts: list[Alert] = []
    rejected: list[Rejected] = []

    def extend(self, other: "Output") -> None:
        for name in self.__struct_fields__:
            getattr(self, name).extend(getattr(other, name))
