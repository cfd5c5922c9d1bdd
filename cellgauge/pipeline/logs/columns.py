"""Which column of a log holds what, and in which unit."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cellgauge.schemas.errors import InputError
from cellgauge.schemas.samples import MATRICES

MAX_CHANNELS = 10_000  # as many as a string may have cells

# Units, in lower case, and the factor to ours.
SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
VOLTS = {"v": 1.0, "mv": 1e-3, "kv": 1e3}
AMPERES = {"a": 1.0, "ma": 1e-3, "ka": 1e3}
CELSIUS = {"degc": 1.0, "°c": 1.0, "℃": 1.0, "c": 1.0}
OHMS = {"ohm": 1.0, "ω": 1.0, "mohm": 1e-3, "mω": 1e-3}
FRACTION = {"1": 1.0, "%": 0.01}


class Role(NamedTuple):
    labels: tuple[str, ...]  # best first, as `_split` gives them; * stands for a channel's number
    units: Mapping[str, float]


ROLES = {
    "asset": Role(("asset",), {}),
    "time": Role(("unix time", "test time", "time"), SECONDS),
    "current": Role(("current",), AMPERES),
    "voltage": Role(("voltage",), VOLTS),
    "temperature": Role(("surface temperature", "temperature"), CELSIUS),
    "resistance": Role(("resistance",), OHMS),
    "bms_soc": Role(("bms soc",), FRACTION),
    "cell_voltages": Role(("cell voltage *", "cell voltages"), VOLTS),
    "cell_temperatures": Role(("cell temperature *", "cell temperatures"), CELSIUS),
    "branch_currents": Role(("branch current *", "branch currents"), AMPERES),
}


class Column(NamedTuple):
    position: int
    scale: float
    channel: int | None = None  # from 0; None if the role has this column alone


Layout = dict[str, list[Column]]
"""The columns of each role that the log has."""

_UNIT = re.compile(r"(.+?)\s*(?:/\s*([^/()\[\]]+)|\(([^()]*)\)|\[([^\[\]]*)\])")


def find_layout(headers: Sequence[str], given: Mapping[str, str]) -> Layout:
    """Give each role its columns: those named by the user, or else those with a known label.

    Raises `InputError` if a needed role has none, or if a choice would be a guess.
    """
    # Reference columns hold the truth that results are scored against.
    usable = {i: h.strip() for i, h in enumerate(headers) if not _is_reference(h)}
    layout = {}
    for name, header in given.items():
        role = _role_named(name)
        layout[role] = _given_columns(role, header.strip(), usable)
    taken = {column.position for columns in layout.values() for column in columns}
    labels = {i: _split(header)[0] for i, header in usable.items() if i not in taken}
    for role in ROLES.keys() - layout.keys():
        for label in ROLES[role].labels:
            if found := _matches(label, labels):
                layout[role] = _columns(role, found, usable)
                break
    _require_roles(layout, headers)
    return layout


def is_absolute_time(header: str) -> bool:
    return _split(header)[0] == "unix time"


def _role_named(name: str) -> str:
    role = name.strip().lower().replace("-", "_")
    for spelling in (role, role + "s"):
        if spelling in ROLES:
            return spelling
    raise InputError(f"--column: {name!r} is not a role; the roles are {', '.join(ROLES)}")


def _given_columns(role: str, wanted: str, headers: dict[int, str]) -> list[Column]:
    if _is_reference(wanted):
        raise InputError(f"--column {role}: reference columns such as {wanted!r} are never read")
    if wanted.count("*") > (1 if role in MATRICES else 0) and wanted not in headers.values():
        raise InputError(f"--column {role}: one * may stand for the number, in cell columns only")
    found = _matches(wanted, headers) or _matches(wanted, headers, re.IGNORECASE)
    if not found:
        raise InputError(f"no column matches {wanted!r}; it has {_listed(list(headers.values()))}")
    return _columns(role, found, headers)


def _matches(pattern: str, names: dict[int, str], flags: int = 0) -> dict[int, int | None]:
    """The columns whose name fits, each with the number that stands in the place of *."""
    regex = re.compile(re.escape(pattern).replace(r"\*", r"(?:([0-9]{1,9})|\*)"), flags)
    hits = {index: regex.fullmatch(name) for index, name in names.items()}
    return {i: int(hit[1]) if hit.lastindex == 1 else None for i, hit in hits.items() if hit}


def _columns(role: str, found: dict[int, int | None], headers: dict[int, str]) -> list[Column]:
    if len(set(found.values())) < len(found):
        names = _listed([headers[index] for index in found])
        raise InputError(f"several columns could be {role}: {names}; choose with --column {role}=")
    first = 0 if 0 in found.values() else 1
    columns = []
    for index, number in found.items():
        if number is not None and number > MAX_CHANNELS:
            raise InputError(f"column {headers[index]!r} is numbered above {MAX_CHANNELS}")
        channel = None if number is None else number - first
        columns.append(Column(index, _scale(role, headers[index]), channel))
    return columns


def _scale(role: str, header: str) -> float:
    units, unit = ROLES[role].units, _split(header)[1]
    if not units or not unit or (role == "time" and unit == "utc"):
        return 1.0
    if unit not in units:
        known = ", ".join(units)
        raise InputError(f"column {header!r}: {unit!r} is not a known unit of {role} ({known})")
    return units[unit]


def _split(header: str) -> tuple[str, str]:
    """The label and unit of `Label / unit`, `Label (unit)` or `Label [unit]`, in lower case."""
    text = header.strip().lower()
    label, unit = (m[1], m[m.lastindex or 0]) if (m := _UNIT.fullmatch(text)) else (text, "")
    return " ".join(label.replace("_", " ").split()), unit.strip()


def _is_reference(header: str) -> bool:
    return header.strip().lower().startswith("reference")


def _require_roles(layout: Layout, headers: Sequence[str]) -> None:
    missing = [role for role in ("time", "current") if role not in layout]
    if not layout.keys() & {"voltage", "cell_voltages"}:
        missing.append("voltage")
    if missing:
        flags = " ".join(f"--column {role}=HEADER" for role in missing)
        raise InputError(
            f"no column for {' or '.join(missing)} among {_listed(headers)}; say which with {flags}"
        )


def _listed(headers: Sequence[str], most: int = 12) -> str:
    more = f" and {len(headers) - most} more" if len(headers) > most else ""
    return ", ".join(repr(header[:40]) for header in headers[:most]) + more
