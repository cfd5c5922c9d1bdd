"""What a user can tell the reader about a log."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """How to read a log. The defaults read the plain form."""

    columns: Mapping[str, str] = field(default_factory=dict)  # role → header; * for a cell's number
    asset: str | None = None  # for rows that name none; the file's stem if unset
    start: datetime | None = None  # when test time is 0; the Unix epoch if unset, UTC if naive
