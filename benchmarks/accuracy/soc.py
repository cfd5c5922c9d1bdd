"""The field test of every method, and whether the default's stated uncertainty holds."""

from typing import get_args

from benchmarks import plain_filter
from benchmarks.field_test import FORMS, OFFSET_C_RATE, ROWS, Row, chain, score
from benchmarks.tables import against, print_table
from cellgauge.schemas.fleet import Method

LEAST_COVERED = 90
# Starts and offsets other than those that the targets name
OTHER_FORMS = {"drift, −C/100": (0.0, -1), "join at 40 %": (0.4, 1), "join at 60 %": (0.6, -1)}


def main() -> None:
    default = {(row, form): score(row, chain(), cut) for row in ROWS for form, cut in FORMS.items()}
    others = {name: chain(name) for name in get_args(Method)[1:]}
    others["filterpy EKF"] = plain_filter.estimate
    print_table(
        "SOC: RMSE of the worst log, in points",
        ["Logs", "Form", "imm-ukf", *others],
        (
            [
                row.name,
                form,
                against(f"{row.name}, {form}", result.worst_rmse, most=row.targets[form]),
                *(score(row, other, FORMS[form]).worst_rmse for other in others.values()),
            ]
            for (row, form), result in default.items()
        ),
    )
    print_table(
        "SOC: the stated uncertainty of imm-ukf",
        ["Logs", "Form", "Truth within ±2 soc_std, %", "Median soc_std, points"],
        (
            [
                row.name,
                form,
                against(
                    f"{row.name}, {form}, band", 100 * result.covered, least=LEAST_COVERED, digits=1
                ),
                against(f"{row.name}, {form}, std", result.median_std, most=2 * row.targets[form]),
            ]
            for (row, form), result in default.items()
        ),
    )
    print_table(
        "SOC: imm-ukf in other forms (share within the band)",
        ["Logs", *OTHER_FORMS],
        map(_other_forms, ROWS),
    )


def _other_forms(row: Row) -> list[str]:
    results = (score(row, chain(), cut, sign * OFFSET_C_RATE) for cut, sign in OTHER_FORMS.values())
    return [row.name, *(f"{r.worst_rmse:.2f} ({r.covered:.0%})" for r in results)]
