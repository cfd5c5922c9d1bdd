"""The agents that run a stage: one kind for raw telemetry, and one for blocks."""

import contextlib
import math
import time
from abc import abstractmethod
from collections import defaultdict

from aiokafka.partitioner import DefaultPartitioner
from faust.types import Message
from msgspec.structs import replace

from cellgauge.agents import inbox, limits, metrics
from cellgauge.agents.agent import Agent
from cellgauge.agents.faust_internals import App
from cellgauge.agents.points import thin
from cellgauge.agents.settings import WorkerSettings
from cellgauge.agents.silence import Deadlines
from cellgauge.agents.state import Asset, AssetStates, Key, StageOf
from cellgauge.pipeline import resume
from cellgauge.pipeline.chain import UPSTREAM
from cellgauge.pipeline.stages.denoise import DenoiseStage
from cellgauge.schemas import codec
from cellgauge.schemas import message as wire
from cellgauge.schemas.errors import FormatError, InputError, UnknownAssetError
from cellgauge.schemas.fleet import Battery
from cellgauge.schemas.results import Alert, Output, Rejected
from cellgauge.schemas.samples import Samples

PREVIEWED_ALERTS = 1000
"""How many are remembered per asset, so as not to publish them again with the final block."""


def _identity(alert: Alert) -> str:
    where = alert.cell if alert.branch is None else f"{alert.cell}/{alert.branch}"
    return f"{alert.asset} {alert.time} {where} {alert.kind} {alert.severity} {alert.state}"


class StageAgent(Agent):
    """Holds a stage's state, and sends each part of its output where it belongs."""

    def __init__(
        self, app: App, settings: WorkerSettings, name: str, source: str, stage_of: StageOf
    ) -> None:
        super().__init__(app, settings, name, source)
        self.assets = AssetStates(app.Table(name, key_type=bytes, value_type=bytes), stage_of)
        self._downstream = [self.topics.blocks(n) for n, up in UPSTREAM.items() if up == name]
        metrics.ASSETS.labels(name).set_function(self.assets.__len__)

    def restore(self) -> None:
        self.assets.forget()

    async def save(self) -> None:
        await self.assets.save(self.outbox)

    async def publish(self, asset: Asset, output: Output, provisional: bool) -> None:
        output.alerts[:0], asset.record.notices = asset.record.notices, []
        for block in output.blocks if self._downstream else ():
            encoded = codec.encode(block)
            for topic in self._downstream:
                await self.outbox.send(topic, asset.name, encoded)
        results = replace(output, blocks=[], rejected=[], set_aside=[], rejected_measurements=[])
        if any(getattr(results, name) for name in results.__struct_fields__):
            await self.outbox.send(self.topics.results, asset.name, codec.encode(results))
        previewed = asset.record.previewed
        for alert in output.alerts:
            identity = _identity(alert)
            if identity not in previewed:
                await self.outbox.alert(alert)
                if provisional:
                    previewed.append(identity)
                    del previewed[:-PREVIEWED_ALERTS]
            elif not provisional:
                previewed.remove(identity)
        for glitches in () if provisional else output.set_aside:
            metrics.SET_ASIDE.labels(glitches.signal).inc(glitches.count)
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
            try:
                block = limits.read_block(message.value or b"", self.name)
            except codec.LaterFormatError:
                raise
            except FormatError as error:
                await self.damaged(message, error)
                continue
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


class InputAgent(StageAgent):
    """Reads a topic that users write to, and previews an asset that has fallen silent."""

    queue_size = 4096  # most messages hold one sample

    @abstractmethod
    def preview(self, asset: Asset) -> Output:
        """What can be said if nothing follows. Leaves the state as it is."""

    async def catch_up(self, asset: Asset) -> None:
        """Bring the state up to all that has been heard."""

    def restore(self) -> None:
        super().restore()
        # When each asset with an unpreviewed window was last heard, the longest silent first.
        self._heard: dict[Key, float] = {}
        for key, record in self.assets.records():
            if record.unflushed:
                self._heard[key] = time.monotonic()

    def belongs(self, name: str, message: Message) -> bool:
        """Whether the message is in this asset's partition."""
        if (key := name.encode()) == message.key:
            return True
        partitions = range(self.app.conf.topic_partitions)
        return int(DefaultPartitioner()(key, partitions, partitions)) == message.partition

    async def malformed(self, message: Message, error: InputError) -> None:
        origin = f"partition {message.partition}, offset {message.offset}"
        reason = error.reason if isinstance(error, wire.LimitError) else "malformed"
        payload = (message.value or b"")[
            : limits.EXCERPT_BYTES if reason == wire.TOO_LARGE else None
        ]
        await self.outbox.dead_letter(reason, f"{error} ({origin})", payload)

    def heard(self, key: Key, asset: Asset, offset: int) -> None:
        """Note that the asset's messages have been applied up to this offset."""
        asset.record.offset, asset.record.unflushed = offset, True
        self._heard.pop(key, None)
        self._heard[key] = time.monotonic()

    async def flush_silent(self) -> None:
        silent_since = time.monotonic() - self.settings.flush_after_s
        while self._heard and self._heard[key := next(iter(self._heard))] <= silent_since:
            del self._heard[key]
            with contextlib.suppress(UnknownAssetError):  # it has left the fleet file
                asset = self.assets.edit(key)
                await self.catch_up(asset)
                await self.publish(asset, self.preview(asset), provisional=True)
                asset.record.unflushed = False


class RawAgent(InputAgent):
    """Runs the first stage, and reports an asset that stays silent."""

    def preview(self, asset: Asset) -> Output:
        assert isinstance(asset.stage, DenoiseStage)
        return asset.stage.flush(asset.state)

    async def catch_up(self, asset: Asset) -> None:
        await self._advance(asset, [])

    def restore(self) -> None:
        super().restore()
        due = {key: r.silent_at for key, r in self.assets.records() if r.silent_at is not None}
        quiet_s, grace_s = self.settings.flush_after_s, self.settings.session_timeout_s
        self._deadlines = Deadlines(due, time.time(), quiet_s, grace_s)

    async def process(self, messages: list[Message]) -> None:
        arrivals: dict[Key, list[tuple[Message, wire.Reading]]] = defaultdict(list)
        for message in messages:
            for reading in await self._readings(message):
                arrivals[message.partition, reading.asset].append((message, reading))
        for key, readings in arrivals.items():
            await self._apply(key, readings)
        await self.flush_silent()
        for partition, sent in {m.partition: m.timestamp for m in messages}.items():
            self._deadlines.note(partition, sent, time.time())
        await self._report_silent()

    async def _readings(self, message: Message) -> list[wire.Reading]:
        """The message's readings that belong in its partition. Others are sent on to theirs."""
        try:
            readings = wire.decode(message.value or b"")
        except InputError as error:
            await self.malformed(message, error)
            return []
        here = []
        for reading in readings:
            if self.belongs(reading.asset, message):
                here.append(reading)
            else:
                await self.outbox.send(self.source, reading.asset, wire.encode([reading]))
        return here

    async def _apply(self, key: Key, arrivals: list[tuple[Message, wire.Reading]]) -> None:
        try:
            asset = self.assets.edit(key)
        except UnknownAssetError as error:
            payload = wire.encode([reading for _, reading in arrivals])
            full = isinstance(error, limits.TooManyAssetsError)
            reason = "too_many_assets" if full else "unknown_asset"
            await self.outbox.dead_letter(reason, str(error), payload, key[1], len(arrivals))
            return
        fresh = [reading for message, reading in arrivals if message.offset > asset.record.offset]
        if not fresh:
            return
        heard_until, latest = _last_heard(asset), arrivals[-1][0]
        if urgent := _set_by(asset, fresh):
            await self._advance(asset, urgent)
        # The first sample after a pause waits for the next, but shows that the asset is alive.
        waits = asset.state.waiting is not None and not asset.record.silent
        if waits or _last_heard(asset) > heard_until:
            self._expect(key, asset, latest.timestamp)
        self.heard(key, asset, latest.offset)
        metrics.SAMPLES.inc(len(fresh))

    async def _advance(self, asset: Asset, readings: list[wire.Reading]) -> None:
        """Step the inbox, and then these."""
        batches = list(wire.to_samples(readings))
        if asset.record.inbox:
            waited = inbox.unpack(asset.name, asset.record.inbox, asset.state.widths)
            alike = bool(batches) and batches[0].widths == waited.widths
            batches[:alike] = [Samples.concat([waited, *batches[:alike]])]
            asset.record.inbox = bytearray()
        heard_until, asset.calm = asset.state.silence.last, None
        for samples in batches:
            output = _step(asset, samples)
            if asset.record.silent and asset.state.silence.last > heard_until:
                _settle_silence(asset, asset.record.silent, output)
            await self.publish(asset, output, provisional=False)
        if readings and not asset.record.silent:
            battery = Battery(asset.stage.settings, asset.stage.profile)
            asset.calm = inbox.calm_after(battery, asset.state, batches[-1])

    def _expect(self, key: Key, asset: Asset, sent: float) -> None:
        """Set the asset's deadline. A replayed log has none: its end says nothing about now."""
        silence, waiting = asset.state.silence, asset.state.waiting
        times = [_last_heard(asset), *(waiting.time if waiting else ())]
        if silence.last > -math.inf and any(abs(sent - t) < silence.limit for t in times):
            self._deadlines.due[key] = asset.record.silent_at = sent + silence.limit
        else:
            self._deadlines.due.pop(key, None)
            asset.record.silent_at = None

    async def _report_silent(self) -> None:
        patience_s = self.settings.checkpoint_s + self.settings.session_timeout_s
        if time.monotonic() - self.safe_at > patience_s:
            self._deadlines.hold(time.time())
        for key in self._deadlines.expired(time.time()):
            with contextlib.suppress(UnknownAssetError):
                asset = self.assets.edit(key)
                await self.catch_up(asset)
                alert = asset.state.silence.pending(asset.name)
                asset.record.silent_at, asset.record.silent = None, alert
                await self.publish(asset, Output(alerts=[alert]), provisional=True)


def _set_by(asset: Asset, readings: list[wire.Reading]) -> list[wire.Reading]:
    """Put the first readings into the inbox, for as long as they may wait. Gives the rest."""
    if asset.calm is None or len(readings) > asset.calm.room:
        return readings
    for number, reading in enumerate(readings):
        if (row := asset.calm.admit(reading)) is None:
            return readings[number:]
        asset.record.inbox += row
    return []


def _last_heard(asset: Asset) -> float:
    return asset.calm.newest if asset.calm else float(asset.state.silence.last)


def _step(asset: Asset, samples: Samples) -> Output:
    """The first stage's step, within the stream's limits, and with word of a new cell count."""
    before = asset.state.widths
    widths = tuple(given or kept for given, kept in zip(samples.widths, before, strict=True))
    if detail := limits.too_wide(widths, asset.stage.settings.denoise.n):
        return Output(rejected=[Rejected("too_many_cells", detail, samples)])
    newest = asset.state.clock.newest
    asset.state, output = asset.stage.step(asset.state, samples)
    if before[0] not in (0, cells := asset.state.widths[0]) and math.isfinite(newest):
        text = (
            f"Changed: cell count, from {before[0]} to {cells}. All that is known per cell starts "
            "again; the lifetime counters are kept."
        )
        asset.say(text, resume.notice(asset.stage, asset.name, newest + resume.TICK_S, text))
    return output


def _settle_silence(asset: Asset, raised: Alert, output: Output) -> None:
    """Samples have come. If they leave no such silence, withdraw what the wall clock raised."""
    asset.record.silent = None
    if raised not in output.alerts:
        asset.record.previewed.remove(_identity(raised))
        evidence = "Withdrawn: the samples were delayed, not missing."
        just_after = raised.time + 1e-3
        output.alerts.insert(
            0, replace(raised, time=just_after, state="cleared", evidence=evidence)
        )
