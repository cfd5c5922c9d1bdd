"""The agents that run a stage: one kind for raw telemetry, and one for blocks."""

import contextlib
import time
from collections import defaultdict
from typing import Any

from aiokafka.partitioner import DefaultPartitioner
from faust.types import Message
from msgspec.structs import replace

from cellgauge.agents import metrics
from cellgauge.agents.agent import Agent
from cellgauge.agents.faust_internals import App
from cellgauge.agents.points import thin
from cellgauge.agents.settings import WorkerSettings
from cellgauge.agents.state import Asset, AssetStates, Key
from cellgauge.agents.topics import Topics
from cellgauge.pipeline.chain import UPSTREAM
from cellgauge.pipeline.stage import Stage
from cellgauge.pipeline.stages.denoise import DenoiseStage
from cellgauge.schemas import codec
from cellgauge.schemas import message as wire
from cellgauge.schemas.block import Block
from cellgauge.schemas.errors import InputError, UnknownAssetError
from cellgauge.schemas.fleet import Fleet
from cellgauge.schemas.results import Output

PREVIEWED_ALERTS = 1000
"""How many are remembered per asset, so as not to publish them again with the final block."""


class StageAgent(Agent):
    """Holds a stage's state, and sends each part of its output where it belongs."""

    def __init__(
        self, app: App, settings: WorkerSettings, kind: type[Stage[Any, Any]], fleet: Fleet
    ) -> None:
        topics = Topics(settings.kafka.prefix)
        source = topics.blocks(kind.name) if kind.name in UPSTREAM else topics.raw
        super().__init__(app, settings, kind.name, source)
        table = app.Table(kind.name, key_type=bytes, value_type=bytes)
        self.assets = AssetStates(table, kind, fleet)
        self._downstream = [topics.blocks(n) for n, up in UPSTREAM.items() if up == kind.name]
        metrics.ASSETS.labels(kind.name).set_function(self.assets.__len__)

    def restore(self) -> None:
        self.assets.forget()

    async def save(self) -> None:
        await self.assets.save(self.outbox)

    async def publish(self, asset: Asset, output: Output, provisional: bool) -> None:
        for block in output.blocks if self._downstream else ():
            encoded = codec.encode(block)
            for topic in self._downstream:
                await self.outbox.send(topic, asset.name, encoded)
        results = replace(output, blocks=[], rejected=[])
        if any(getattr(results, name) for name in results.__struct_fields__):
            await self.outbox.send(self.topics.results, asset.name, codec.encode(results))
        previewed = asset.record.previewed
        for alert in output.alerts:
            identity = f"{alert.time} {alert.cell} {alert.kind} {alert.severity} {alert.state}"
            if identity not in previewed:
                await self.outbox.alert(alert)
                if provisional:
                    previewed.append(identity)
                    del previewed[:-PREVIEWED_ALERTS]
            elif not provisional:
                previewed.remove(identity)
        # What a preview rejects stays in the state, and is judged again.
        for rejected in () if provisional else output.rejected:
            payload = wire.encode(wire.to_readings(rejected.samples))
            await self.outbox.dead_letter(
                rejected.reason, rejected.detail, payload, asset.name, len(rejected.samples)
            )


class BlockAgent(StageAgent):
    """Runs a stage after the first."""

    async def process(self, messages: list[Message]) -> None:
        for message in messages:
            block = codec.decode(message.value or b"", Block)
            try:
                asset = self.assets.edit((message.partition, block.asset))
            except UnknownAssetError as error:  # the fleet file has changed under it
                payload = wire.encode(wire.to_readings(block.samples))
                await self.outbox.dead_letter(
                    "unknown_asset", str(error), payload, block.asset, len(block)
                )
                continue
            if message.offset > asset.record.offset:
                asset.state, output = asset.stage.step(asset.state, block)
                asset.record.offset = message.offset
                output.soc = [thin(rows, block, self.settings.cadence_s) for rows in output.soc]
                await self.publish(asset, output, block.provisional)


class RawAgent(StageAgent):
    """Runs the first stage, and previews the open window of an asset that has fallen silent."""

    queue_size = 4096  # most messages hold one sample

    def restore(self) -> None:
        super().restore()
        # When each asset with an unpreviewed window was last heard, the longest silent first.
        self._heard: dict[Key, float] = dict.fromkeys(self.assets.unflushed(), time.monotonic())

    async def process(self, messages: list[Message]) -> None:
        arrivals: dict[Key, list[tuple[int, wire.Reading]]] = defaultdict(list)
        for message in messages:
            for reading in await self._readings(message):
                arrivals[message.partition, reading.asset].append((message.offset, reading))
        for key, readings in arrivals.items():
            await self._apply(key, readings)
        await self._flush_silent()

    async def _readings(self, message: Message) -> list[wire.Reading]:
        """The message's readings that belong in its partition. Others are sent on to theirs."""
        try:
            readings = wire.decode(message.value or b"")
        except InputError as error:
            origin = f"partition {message.partition}, offset {message.offset}"
            await self.outbox.dead_letter("malformed", f"{error} ({origin})", message.value or b"")
            return []
        here = []
        for reading in readings:
            key = reading.asset.encode()
            if key == message.key or self._partition_of(key) == message.partition:
                here.append(reading)
            else:
                await self.outbox.send(self.source, reading.asset, wire.encode([reading]))
        return here

    def _partition_of(self, key: bytes) -> int:
        partitions = range(self.app.conf.topic_partitions)
        return int(DefaultPartitioner()(key, partitions, partitions))

    async def _apply(self, key: Key, arrivals: list[tuple[int, wire.Reading]]) -> None:
        try:
            asset = self.assets.edit(key)
        except UnknownAssetError as error:
            payload = wire.encode([reading for _, reading in arrivals])
            await self.outbox.dead_letter(
                "unknown_asset", str(error), payload, key[1], len(arrivals)
            )
            return
        fresh = [reading for offset, reading in arrivals if offset > asset.record.offset]
        if not fresh:
            return
        for samples in wire.to_samples(fresh):
            asset.state, output = asset.stage.step(asset.state, samples)
            await self.publish(asset, output, provisional=False)
        asset.record.offset, asset.record.unflushed = arrivals[-1][0], True
        self._heard.pop(key, None)
        self._heard[key] = time.monotonic()
        metrics.SAMPLES.inc(len(fresh))

    async def _flush_silent(self) -> None:
        silent_since = time.monotonic() - self.settings.flush_after_s
        while self._heard and self._heard[key := next(iter(self._heard))] <= silent_since:
            del self._heard[key]
            with contextlib.suppress(UnknownAssetError):  # it has left the fleet file
                asset = self.assets.edit(key)
                assert isinstance(asset.stage, DenoiseStage)
                await self.publish(asset, asset.stage.flush(asset.state), provisional=True)
                asset.record.unflushed = False
