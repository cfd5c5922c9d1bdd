"""The checkpoint order, with a broker that answers as each test wishes."""

import asyncio
from types import SimpleNamespace

import pytest
from faust.types import TP

from cellgauge.agents import agent
from cellgauge.agents.settings import WorkerSettings

SOURCE = TP("cellgauge.soc.blocks", 0)


class Broker:
    """Stands in for the Faust app, and notes each step in `steps`."""

    settled = True

    def __init__(self, refuses=None, member=True):
        self.steps, self.producer, self.refuses, self.member = [], self, refuses, member

    def watch(self, *_):
        pass

    async def send(self, topic, *_):
        async def deliver():
            await asyncio.sleep(0.01)
            if topic == self.refuses:
                raise OSError(topic)
            self.steps.append(f"{topic} delivered")

        self.steps.append(f"{topic} sent")
        return deliver()

    async def commit_offsets(self, offsets):
        self.steps.append(offsets[SOURCE])
        return self.member


class Forwarder(agent.Agent):
    async def process(self, messages):
        self.stopping = True  # after this take
        await self.outbox.send("output", "a", b"")

    async def save(self):
        await self.outbox.send("state", "a", b"")


def one_take(broker, offsets=(7, 8)):
    async def scenario():
        forwarder = Forwarder(broker, WorkerSettings(), "soc", SOURCE.topic)
        queue = asyncio.Queue()
        for offset in offsets:
            message = SimpleNamespace(tp=SOURCE, offset=offset, value=b"")
            queue.put_nowait(SimpleNamespace(message=message))
        stream = SimpleNamespace(channel=SimpleNamespace(queue=queue))
        running = asyncio.create_task(forwarder.run(stream))
        await asyncio.sleep(0)
        await forwarder.reset()  # waits for the take
        running.cancel()
        return forwarder.failure

    return asyncio.run(scenario())


def test_outputs_are_delivered_then_state_then_offsets():
    broker = Broker()
    assert one_take(broker) is None
    assert broker.steps == [
        "output sent",
        "output delivered",
        7,
        "state sent",
        "state delivered",
        9,
    ]


@pytest.mark.parametrize("topic", ["output", "state"])
def test_a_failed_send_commits_nothing_new(topic):
    broker = Broker(refuses=topic)
    assert isinstance(one_take(broker), OSError)
    assert broker.steps[-1] == f"{topic} sent"


def test_a_worker_that_has_lost_its_partitions_saves_no_state():
    broker = Broker(member=False)
    one_take(broker)
    assert "state sent" not in broker.steps


def test_an_offset_jump_stops_the_agent():
    broker = Broker()
    assert "jumped from offset 8 to 20" in str(one_take(broker, offsets=(7, 20)))
    assert broker.steps == []
