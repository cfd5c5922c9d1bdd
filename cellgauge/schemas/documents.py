"""Reading and checking the files that users write, such as profiles and fleet files."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import msgspec.inspect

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
        raise InputError(f"{origin}: {_with_choices(str(error), kind)}") from error


def read_document(path: Path, kind: type[T]) -> T:
    """Read and check a TOML file. Raises `InputError`."""
    try:
        text = read_text(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path}: it is not Unicode text; save it as UTF-8") from error
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        problem = f"{error}{_odd_character(str(error), text)}"
        raise InputError(f"{path}: not valid TOML: {problem}") from error
    return convert(values, kind, str(path))


def read_text(path: Path, errors: str = "strict") -> str:
    """UTF-8, or the UTF-16 with a byte-order mark that Windows' tools write."""
    data = path.read_bytes()
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return re.sub(r"\r\n?", "\n", data.decode("utf-16" if marked else "utf-8-sig", errors))


def _with_choices(problem: str, kind: type) -> str:
    """msgspec says that a value is none of the choices, but not what they are."""
    what, at, place = problem.rpartition(" - at `$")
    if not what.startswith("Invalid enum value"):
        return problem
    found: Any = msgspec.inspect.type_info(kind)
    for key in re.findall(r"\.(\w+)", place):
        found = next(field.type for field in found.fields if field.name == key)
        found = getattr(found, "item_type", found)
    return f"{what}; use {' or '.join(map(str, found.values))}{at}{place}"


def _odd_character(problem: str, text: str) -> str:
    """Pasted text brings curly quotes and no-break spaces, which look like the plain ones."""
    place = re.search(r"at line (\d+), column (\d+)", problem)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    return "" if found.isascii() else f": {unicodedata.name(found, repr(found)).lower()}"
