"""SOC through a day of frequency regulation, under the field test's conditions."""

from collections.abc import Iterator
from typing import get_args

import numpy as np

from benchmarks import field_test, regulation_day
from benchmarks.simulators import CURRENT_NOISE_C_RATE
from benchmarks.tables import against, print_table
from cellgauge.schemas.errors import InputError
from cellgauge.schemas.fleet import Method
from cellgauge.schemas.profile import load_profile

LARGEST_ERROR = 2.0  # points; Shu's claim, which the default method is held to
CELLS = {
    "Lead-carbon, thevenin": regulation_day.lead_carbon,
    "Lead-acid, PyBaMM": regulation_day.lead_acid,
}


def rows() -> Iterator[tuple[object, ...]]:
    for name, simulate in CELLS.items():
        truth, profile = simulate()
        capacity = load_profile(profile).capacity_ah
        offset = field_test.OFFSET_C_RATE * capacity
        samples = truth.read(CURRENT_NOISE_C_RATE * capacity, offset=offset)
        scored = truth.since(truth.time[0] + field_test.SETTLING_S)
        for method in get_args(Method):
            try:
                trace = field_test.chain(method, series=1)(samples, profile)
            except InputError as error:
                yield name, method, f"not run: {error}", "", ""
                continue
            errors = 100 * np.abs(np.interp(scored.time, trace.time, trace.soc) - scored.soc)
            covered = errors <= 200 * np.interp(scored.time, trace.time, trace.std)
            largest = errors.max()
            if method == "imm-ukf":
                largest = against(f"RegD, {name}", largest, most=LARGEST_ERROR)
            yield name, method, largest, np.sqrt(np.mean(errors**2)), f"{covered.mean():.0%}"


def main() -> None:
    print_table(
        "A day of RegD: SOC error in points, from minute 10 on",
        ["Cell", "Method", "Largest", "RMSE", "Within ±2 soc_std"],
        rows(),
    )
