"""Measures how far each agent is behind, by asking the brokers.

It has a thread and connections of its own, since a consumer that has stalled knows nothing of
what has arrived since.
"""

import logging
import math
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing

from faust.types import TP
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition

from cellgauge.agents import metrics
from cellgauge.agents.agent import Agent
from cellgauge.agents.settings import KafkaSettings

EVERY_S = 2.0
TIMEOUT_MS = 10_000

log = logging.getLogger(__name__)


class LagMeter(threading.Thread):
    """Sets each agent's lag until `stop` is set. It is NaN while the brokers do not answer."""

    def __init__(
        self, kafka: KafkaSettings, agents: Sequence[Agent], assigned: Callable[[], Iterable[TP]]
    ) -> None:
        super().__init__(name="lag", daemon=True)
        self.stop = threading.Event()
        self._kafka, self._agents, self._assigned = kafka, agents, assigned

    def run(self) -> None:
        options = {**self._kafka.client_options(), "request_timeout_ms": TIMEOUT_MS}
        while not self.stop.is_set():
            try:
                with (
                    closing(KafkaAdminClient(**options)) as admin,
                    closing(KafkaConsumer(**options)) as reader,
                ):
                    while not self.stop.wait(EVERY_S):
                        self._measure(admin, reader)
            except Exception as error:  # whatever it was, the last figure must not stand
                log.warning("The lag cannot be measured: %r", error)
                for agent in self._agents:
                    metrics.LAG.labels(agent.name).set(math.nan)
                self.stop.wait(TIMEOUT_MS / 1000)

    def _measure(self, admin: KafkaAdminClient, reader: KafkaConsumer) -> None:
        mine = [TopicPartition(*tp) for tp in self._assigned()]
        starts, ends = reader.beginning_offsets(mine), reader.end_offsets(mine)
        group = self._kafka.prefix
        committed = {tp: at.offset for tp, at in admin.list_group_offsets(group)[group].items()}
        for agent in self._agents:
            done = committed | agent.position
            waiting = (
                end - max(done.get(tp, 0), starts[tp])  # retention may have passed the position
                for tp, end in ends.items()
                if tp.topic == agent.source
            )
            metrics.LAG.labels(agent.name).set(sum(max(count, 0) for count in waiting))
