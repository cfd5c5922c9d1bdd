"""How a worker is set up. Light to import, since the command line takes its defaults from here."""

import re
from dataclasses import dataclass, field
from typing import Literal

from cellgauge.schemas.errors import InputError

InfluxApi = Literal["v1", "v2"]
SINK = "sink"


@dataclass(frozen=True)
class KafkaSettings:
    servers: str = "127.0.0.1:9092"  # host:port, separated by commas
    prefix: str = "cellgauge"  # of every topic, and the name of the consumer group
    partitions: int = 6  # of a new raw topic; the other topics follow the raw one

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,199}", self.prefix):
            raise InputError(f"the prefix {self.prefix!r} may hold only letters, digits and ._-")
        for address in self.addresses:
            match = re.fullmatch(r"(?:[\w.-]+|\[[0-9A-Fa-f:]+\]):(\d{1,5})", address)
            if not match or int(match[1]) > 65535:
                raise InputError(f"the Kafka address {address!r} is not host:port")

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.servers.split(",")]


@dataclass(frozen=True)
class InfluxSettings:
    url: str = "http://127.0.0.1:8086"
    api: InfluxApi = "v2"
    bucket: str = "cellgauge"  # the database, in 1.x
    org: str = "cellgauge"
    token: str = field(default="", repr=False)  # user:password, in 1.x

    def __post_init__(self) -> None:
        if not re.fullmatch(r"https?://[^\s/@]+(/\S*)?", self.url):
            raise InputError("the InfluxDB URL must be http(s)://host:port, without a password")
        if not (self.token.isascii() and self.token.isprintable()):
            raise InputError("the InfluxDB token may hold only printable ASCII characters")


@dataclass(frozen=True)
class WorkerSettings:
    kafka: KafkaSettings = KafkaSettings()
    influx: InfluxSettings = InfluxSettings()
    stages: tuple[str, ...] = ()  # none means all, with the sink
    cadence_s: float = 10.0  # of string-level points, in event time; 0 keeps every sample
    flush_after_s: float = 10.0  # of silence on the wall clock, before an open window is previewed
    checkpoint_s: float = 10.0  # a crash repeats at most this much work
    session_timeout_s: float = 30.0  # until a dead worker's partitions go to the others
    metrics_host: str = "127.0.0.1"
    metrics_port: int = 9464
