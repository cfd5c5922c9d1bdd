"""The stack's fleet: its history flat out, then on at its real pace. Takes brokers and a start."""

import sys
import time
from collections.abc import Iterator

from cellgauge.agents.producer import replay
from cellgauge.agents.settings import KafkaSettings
from cellgauge.pipeline.simulate import build_fleet, simulate
from cellgauge.schemas.samples import Samples

PROFILE = "lead-carbon"
STRINGS = 4
FAULT = "1:high_resistance,cell=7,start=1800"
HISTORY_S = 7200
LIVE_S = 86_400
CHUNK_S = 10


def _as_it_happens(start: float) -> Iterator[Samples]:
    fleet = build_fleet(PROFILE, STRINGS, faults=[FAULT])
    for samples, truth in simulate(fleet, HISTORY_S + LIVE_S, start=start, chunk_s=CHUNK_S):
        time.sleep(max(truth.time[-1] - time.time(), 0))
        yield samples


if __name__ == "__main__":
    replay([_as_it_happens(float(sys.argv[2]))], KafkaSettings(sys.argv[1]))
