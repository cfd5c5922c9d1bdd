"""The loop that every agent runs, and the checkpoint order that makes it safe."""

import asyncio
import time
from abc import ABC, abstractmethod
from typing import Any

from faust.types import TP, Message, StreamT

from cellgauge.agents import metrics
from cellgauge.agents.faust_internals import App, take
from cellgauge.agents.limits import EXCERPT_BYTES
from cellgauge.agents.outbox import Outbox
from cellgauge.agents.settings import WorkerSettings
from cellgauge.agents.topics import Topics
from cellgauge.schemas.errors import CellgaugeError, FormatError

POLL_S = 0.05
"""The pause between takes, in which a batch gathers. Each stage adds at most this much delay."""


class AbandonedError(Exception):
    """A take was given up for a rebalance or a stop. Its messages will be read again."""


class Agent(ABC):
    """Reads one topic. A checkpoint makes safe first its outputs, then its state, then its offsets.

    So a crash at any moment repeats work but loses none. After an error nothing more is
    committed, and `failure` tells the worker to exit.
    """

    queue_size = 256  # messages fetched ahead; blocks are large

    def __init__(self, app: App, settings: WorkerSettings, name: str, source: str) -> None:
        self.app = app
        self.settings = settings
        self.name = name
        self.source = source
        self.topics = Topics(settings.kafka.prefix)
        self.outbox = Outbox(app, self.topics, name)
        self.failure: Exception | None = None
        self.stopping = False
        self.safe_at = time.monotonic()  # of the last checkpoint
        self._busy = asyncio.Lock()
        self._resumed = False
        self._committed: dict[TP, int] = {}  # the next offset after a crash
        self._position: dict[TP, int] = {}  # the next offset to process
        self._checkpoint_due = 0.0
        metrics.begin_stage(name)

    @abstractmethod
    async def process(self, messages: list[Message]) -> None:
        """Apply one take, which may be empty."""

    def restore(self) -> None:  # noqa: B027
        """Replace the state in memory with the recovered one. Called after each rebalance."""

    async def save(self) -> None:  # noqa: B027
        """Send the state that has changed to the outbox."""

    @property
    def active(self) -> bool:
        return self.app.settled and not self.stopping and self.failure is None

    @property
    def position(self) -> dict[TP, int]:
        """The next offset to process, where any has been. Replaced whole, so any thread may ask."""
        return self._position

    async def run(self, stream: StreamT[Any]) -> None:
        """The body of the Faust agent."""
        self.app.watch(self.source, stream)
        while True:
            async with self._busy:
                try:
                    if self.active:
                        await self._turn(take(stream))
                except AbandonedError:
                    pass
                except Exception as error:
                    self.failure = error
            await asyncio.sleep(POLL_S)

    async def damaged(self, message: Message, error: FormatError) -> None:
        """Set aside a record of an internal topic that cannot be read."""
        detail = f"{error} (partition {message.partition}, offset {message.offset})"
        excerpt = (message.value or b"")[:EXCERPT_BYTES]
        await self.outbox.dead_letter("damaged_block", detail, excerpt)

    async def release(self) -> None:
        """Finish the take and checkpoint, before the partitions go or the worker stops."""
        async with self._busy:
            try:
                if self._resumed and self.failure is None:
                    await self._checkpoint()
            except Exception as error:
                self.failure = error
            self._resumed = False

    async def reset(self) -> None:
        """Start again from the last checkpoint, with the partitions just assigned."""
        async with self._busy:
            self._resumed = False

    async def _turn(self, messages: list[Message]) -> None:
        if not self._resumed:
            self._committed, self._position = {}, {}
            self.outbox.published.recall(self.source)
            self.restore()
            self._resumed = True
        started = time.monotonic()
        position = self._position_after(messages)
        await self.process(messages)
        self._position = position
        if messages:
            metrics.MESSAGES.labels(self.name).inc(len(messages))
            metrics.STAGE_SECONDS.labels(self.name).inc(time.monotonic() - started)
        if started >= self._checkpoint_due:
            await self._checkpoint()

    def _position_after(self, messages: list[Message]) -> dict[TP, int]:
        position = dict(self._position)
        for message in messages:
            tp, offset = message.tp, message.offset
            if tp not in position:
                self._committed[tp] = offset
            # Only the raw topics have gaps of their own: the markers of producers' transactions.
            elif offset > position[tp] and tp.topic not in (self.topics.raw, self.topics.grid_raw):
                raise CellgaugeError(
                    f"{tp.topic}[{tp.partition}] jumped from offset {position[tp]} to {offset}"
                )
            position[tp] = offset + 1
        return position

    async def _checkpoint(self) -> None:
        self._checkpoint_due = time.monotonic() + self.settings.checkpoint_s
        await self.outbox.delivered()
        moved = self._position != self._committed
        # Committing the old offsets again fails for a worker that the group has given up on,
        # which must not write over its successor's state.
        if self._committed and not await self.app.commit_offsets(self._committed):
            return
        await self.save()
        await self.outbox.delivered()
        if moved and self._position:
            if not await self.app.commit_offsets(self._position):
                return
            self._committed |= self._position
        self.safe_at = time.monotonic()
        metrics.CHECKPOINT.labels(self.name).set_to_current_time()
