"""Telemetry of one asset, as columns."""

from collections.abc import Sequence
from typing import Any, Self

import msgspec
import numpy as np

from cellgauge.schemas.arrays import Array

VECTORS = ("time", "current", "voltage", "temperature", "resistance", "bms_soc")
MATRICES = ("cell_voltages", "cell_temperatures", "branch_currents")


class Samples(msgspec.Struct, eq=False):
    """Rows in order of arrival. NaN means no reading.

    Vectors are float64. Matrices are float32, rows × channels, with no columns where the asset
    has no such sensor. Arrays are shared between stages, so none is ever written to.
    """

    asset: str
    time: Array  # Unix seconds
    current: Array  # A, positive charges
    voltage: Array  # V across the string
    temperature: Array  # °C
    resistance: Array  # Ω of the string, as the BMS measured it
    bms_soc: Array  # fraction
    cell_voltages: Array
    cell_temperatures: Array
    branch_currents: Array

    @classmethod
    def of(cls, asset: str, time: Any, **columns: Any) -> Self:
        """Build from the columns at hand; the others hold no readings."""
        rows = len(time)
        full = {
            **{name: np.full(rows, np.nan) for name in VECTORS},
            **{name: np.empty((rows, 0)) for name in MATRICES},
            **columns,
            "time": time,
        }
        return cls(
            asset,
            **{
                name: np.ascontiguousarray(values, np.float32 if name in MATRICES else np.float64)
                for name, values in full.items()
            },
        )

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        """Join batches of one asset whose matrices have the same widths."""
        if len(parts) == 1:
            return parts[0]
        columns = (np.concatenate([getattr(p, n) for p in parts]) for n in VECTORS + MATRICES)
        return cls(parts[0].asset, *columns)

    @property
    def widths(self) -> tuple[int, ...]:
        """How many cell voltages, cell temperatures and branch currents a row has."""
        return tuple(getattr(self, name).shape[1] for name in MATRICES)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Array) -> Self:
        return type(self)(self.asset, *(getattr(self, n)[rows] for n in VECTORS + MATRICES))
