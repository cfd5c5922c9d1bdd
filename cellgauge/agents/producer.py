"""Replaying telemetry into the raw topic."""

import heapq
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing

from kafka import KafkaProducer

from cellgauge.agents.settings import KafkaSettings
from cellgauge.agents.topics import Topics, create_topics, kafka_errors
from cellgauge.schemas import message
from cellgauge.schemas.samples import VECTORS, Samples

MESSAGE_BYTES = 500_000  # half of what Kafka allows by default
VALUE_BYTES = 25  # of the longest number in JSON

SENDS_IN_FLIGHT = 64
"""kafka-python's buffer has no bound of its own, and a log may be larger than memory."""


def replay(
    sources: Iterable[Iterable[Samples]], settings: KafkaSettings, speed: float = 0.0
) -> int:
    """Send every sample, keyed by its asset, and return how many the brokers confirmed.

    With a `speed`, the sources run side by side at that multiple of real time, a sample a
    message. Without, they go flat out in arrays. Raises `CellgaugeError`.
    """
    create_topics(settings)
    topic = Topics(settings.prefix).raw
    batches = _paced(sources, speed) if speed else _packed(sources)
    sent, receipts = 0, []
    with kafka_errors(settings), closing(_connect(settings)) as producer:
        for readings in batches:
            key = readings[0].asset.encode()
            receipts.append(producer.send(topic, message.encode(readings), key))
            sent += len(readings)
            if len(receipts) > SENDS_IN_FLIGHT:
                receipts.pop(0).get()
        for receipt in receipts:
            receipt.get()
    return sent


def _connect(settings: KafkaSettings) -> KafkaProducer:
    return KafkaProducer(
        bootstrap_servers=settings.addresses,
        acks="all",
        enable_idempotence=True,
        batch_size=1 << 18,
    )


def _packed(sources: Iterable[Iterable[Samples]]) -> Iterator[list[message.Reading]]:
    for source in sources:
        for samples in source:
            values = 2 * len(VECTORS) + sum(samples.widths)  # a key is as long as a value
            rows = max(MESSAGE_BYTES // (VALUE_BYTES * values + len(samples.asset.encode())), 1)
            for start in range(0, len(samples), rows):
                yield message.to_readings(samples[start : start + rows])


def _paced(sources: Iterable[Iterable[Samples]], speed: float) -> Iterator[list[message.Reading]]:
    started = time.monotonic()
    for elapsed, reading in heapq.merge(*map(_timed, sources), key=lambda pair: pair[0]):
        time.sleep(max(started + elapsed / speed - time.monotonic(), 0))
        yield [reading]


def _timed(source: Iterable[Samples]) -> Iterator[tuple[float, message.Reading]]:
    """Each reading with the seconds since its source began, which never run backwards."""
    first, elapsed = math.nan, 0.0
    for readings in _packed([source]):
        for reading in readings:
            if isinstance(reading.time, float):
                first = reading.time if math.isnan(first) else first
                elapsed = max(elapsed, reading.time - first)
            yield elapsed, reading
