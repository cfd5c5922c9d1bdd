"""The state of one stage's assets: live in memory, and checkpointed to a table's changelog."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
from faust.types import TableT

from cellgauge.agents.outbox import Outbox
from cellgauge.pipeline.stage import Stage
from cellgauge.schemas import codec
from cellgauge.schemas.results import Alert

Key = tuple[int, str]
"""A partition and an asset. The partition belongs to it, since offsets count per partition."""

StageOf = Callable[[str], Stage[Any, Any]]
"""Gives the stage for an asset's name. Raises `UnknownAssetError`."""


class Record(msgspec.Struct):
    """An asset's entry in the changelog. State and offset are one record, so they always agree."""

    state: bytes = b""
    offset: int = -1  # of the last message applied
    unflushed: bool = False  # samples have come since the last preview
    previewed: list[str] = []  # alerts that a preview has published ahead of their final block
    silent_at: float | None = None  # on the wall clock, if nothing is heard by then
    silent: Alert | None = None  # published by the wall clock, and not yet borne out


@dataclass(slots=True)
class Asset:
    name: str
    stage: Stage[Any, Any]
    state: Any
    record: Record


class AssetStates:
    """Faust fills the table from the changelog at each rebalance; only `save` writes to it."""

    def __init__(self, table: TableT[Any, Any], stage_of: StageOf) -> None:
        self._table = table
        self._stage_of = stage_of
        self._live: dict[Key, Asset] = {}
        self._changed: set[Key] = set()

    def __len__(self) -> int:
        return len(self._live)

    def edit(self, key: Key) -> Asset:
        """An asset's state, which the next checkpoint will save. Raises `UnknownAssetError`."""
        if key not in self._live:
            stage = self._stage_of(key[1])
            if stored := self._table.get(_table_key(key).encode()):
                record = codec.decode(stored, Record)
                state, record.state = codec.decode(record.state, stage.state_type), b""
            else:
                state, record = stage.start(), Record()
            self._live[key] = Asset(key[1], stage, state, record)
        self._changed.add(key)
        return self._live[key]

    def forget(self) -> None:
        """Fall back to what the table holds."""
        self._live.clear()
        self._changed.clear()

    def records(self) -> Iterator[tuple[Key, Record]]:
        """What the table holds."""
        for key, stored in self._table.items():
            partition, asset = key.decode().split("/", 1)
            yield (int(partition), asset), codec.decode(stored, Record)

    async def save(self, outbox: Outbox) -> None:
        changelog = self._table.changelog_topic.get_topic_name()
        for key in self._changed:
            asset = self._live[key]
            record = msgspec.structs.replace(asset.record, state=codec.encode(asset.state))
            await outbox.send(changelog, _table_key(key), codec.encode(record), partition=key[0])
        self._changed.clear()


def _table_key(key: Key) -> str:
    return f"{key[0]}/{key[1]}"
