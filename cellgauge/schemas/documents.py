"""Reading the TOML files that users write: profiles and fleet files."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from cellgauge.schemas.errors import InputError

T = TypeVar("T")

# The upper bounds also keep out TOML's `inf` and `nan`.
Number = Annotated[float, msgspec.Meta(ge=-1e9, le=1e9)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e9)]
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=1e9)]


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of settings. A misspelt key is an error, so that it is never quietly ignored."""


def convert(values: Any, kind: type[T], origin: str) -> T:
    """Check plain values against `kind`. Raises `InputError`, naming `origin` and the key."""
    try:
        return msgspec.convert(values, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{origin}: {error}") from error


def read_document(path: Path, kind: type[T]) -> T:
    """Read and check a TOML file. Raises `InputError`."""
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML in UTF-8: {error}") from error
    return convert(values, kind, str(path))
