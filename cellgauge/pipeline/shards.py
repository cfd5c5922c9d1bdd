"""The chain on several cores: each process keeps some of the assets, from start to end.

Outputs come back in the order of the input, so the results are those of one process.
"""

import itertools
import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from cellgauge.pipeline.chain import Chain, Ending, Step, conclude, steps
from cellgauge.pipeline.collector import spare_the_collector
from cellgauge.schemas.errors import CellgaugeError
from cellgauge.schemas.fleet import Fleet
from cellgauge.schemas.samples import Samples

# Work is counted in readings, of which a process takes about seven million a second.
ROW_WORK, BATCH_WORK = 50, 1_000  # what a row and a batch cost besides their readings
PARCEL_WORK = 500_000  # sent at once, so that the cost per message does not show
LEAST_WORK = 12_000_000  # a shorter input would not repay starting the processes
MOST_AHEAD = 32_000_000  # read in search of work for another process; it bounds memory
QUEUED = 4  # parcels that keep a process busy while the reader is not looking
MOST_PROCESSES = 6  # one reader cannot feed more


class Parcel(NamedTuple):
    batches: list[Samples]
    work: int


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def sharded_steps(
    batches: Iterable[Samples], fleet: Fleet, cores: int
) -> Generator[Step, None, None]:
    """What `chain.steps` gives. Starts processes only for a long input of several assets.

    They import the main module, as with any use of `multiprocessing`.
    """
    parcels = _parcels(batches)
    ahead, count = _look_ahead(parcels, min(cores, MOST_PROCESSES))
    parcels, pools = itertools.chain(_emptied(ahead), parcels), _pools(count)
    if not pools:
        yield from steps((s for parcel in parcels for s in parcel.batches), Chain(fleet))
        return
    with tempfile.TemporaryDirectory(prefix="cellgauge-") as folder:
        try:
            yield from _Shards(pools, Path(folder)).steps(fleet, parcels)
        except BrokenExecutor as error:
            cause = "a process of this run died, perhaps for lack of memory"
            raise CellgaugeError(cause) from error
        finally:
            for pool in pools:
                pool.shutdown(cancel_futures=True)


def _parcels(batches: Iterable[Samples]) -> Iterator[Parcel]:
    held, work = [], 0
    for samples in batches:
        held.append(samples)
        work += BATCH_WORK + len(samples) * (ROW_WORK + sum(samples.widths))
        if work >= PARCEL_WORK:
            yield Parcel(held, work)
            held, work = [], 0
    if held:
        yield Parcel(held, work)


def _look_ahead(parcels: Iterator[Parcel], cores: int) -> tuple[deque[Parcel], int]:
    """The first parcels, and the number of processes that they have work for."""
    ahead, assets, work = deque[Parcel](), set[str](), 0
    for parcel in parcels if cores > 1 else ():
        ahead.append(parcel)
        assets.update(samples.asset for samples in parcel.batches)
        work += parcel.work
        if work >= (LEAST_WORK if len(assets) >= cores else MOST_AHEAD):
            break
    return ahead, min(cores, len(assets)) if work >= LEAST_WORK else 1


def _emptied(parcels: deque[Parcel]) -> Iterator[Parcel]:
    while parcels:
        yield parcels.popleft()


def _pools(count: int) -> list[ProcessPoolExecutor]:
    """A pool of one process per shard; none if one would do, or the system has no semaphores."""
    if count < 2:
        return []
    context = multiprocessing.get_context("spawn")  # polars has threads, which a fork would lose
    try:
        pools = [ProcessPoolExecutor(1, context, _start) for _ in range(count)]
    except (OSError, NotImplementedError):
        return []
    if hasattr(signal, "pthread_sigmask"):  # inherited, so that Ctrl-C cannot catch one starting
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            for pool in pools:
                pool.submit(os.getpid)  # a pool starts its process with its first task
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
    return pools


class _Shards:
    def __init__(self, pools: list[ProcessPoolExecutor], folder: Path) -> None:
        self._pools = pools
        self._files = (folder / str(number) for number in itertools.count())
        self._homes: dict[str, int] = {}  # in order of first appearance
        self._loads = [0] * len(pools)
        self._latest = [deque[Future[list[Step]]](maxlen=QUEUED) for _ in pools]

    def steps(self, fleet: Fleet, parcels: Iterable[Parcel]) -> Iterator[Step]:
        for built in [pool.submit(_build, fleet) for pool in self._pools]:
            built.result()  # raises on bad settings
        waiting, ahead = deque[tuple[Iterator[Step], int]](), 0
        for parcel in parcels:
            waiting.append((self._send(parcel.batches), parcel.work))
            ahead += parcel.work
            while waiting and (ahead > MOST_AHEAD or self._all_busy()):
                results, work = waiting.popleft()
                ahead -= work
                yield from results
        closing = [pool.submit(_close) for pool in self._pools]
        while waiting:
            yield from waiting.popleft()[0]
        endings = {end.asset: end for future in closing for end in future.result()}
        yield Step(0, conclude([endings[asset] for asset in self._homes if asset in endings]))

    def _all_busy(self) -> bool:
        return all(len(sent) == QUEUED and not sent[0].done() for sent in self._latest)

    def _send(self, batches: list[Samples]) -> Iterator[Step]:
        """Start the work now. The iterator waits for it."""
        homes, futures = [self._home(samples) for samples in batches], {}
        for shard in set(homes):
            share = [s for s, home in zip(batches, homes, strict=True) if home == shard]
            # Through the pool's pipe the arrays would be copied seven times, and here twice.
            with (path := next(self._files)).open("wb") as file:
                pickle.dump(share, file, pickle.HIGHEST_PROTOCOL)
            futures[shard] = self._pools[shard].submit(_feed, path)
            self._latest[shard].append(futures[shard])
        return _in_order(homes, futures)

    def _home(self, samples: Samples) -> int:
        """A new asset joins the shard with the least work per row."""
        if samples.asset not in self._homes:
            shard = self._homes[samples.asset] = self._loads.index(min(self._loads))
            self._loads[shard] += ROW_WORK + sum(samples.widths)
        return self._homes[samples.asset]


def _in_order(homes: list[int], futures: dict[int, Future[list[Step]]]) -> Iterator[Step]:
    done = {shard: iter(future.result()) for shard, future in futures.items()}
    for shard in homes:
        yield next(done[shard])


# The rest runs in a shard's process.

_chain: Chain


def _start() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent takes Ctrl-C, and ends the pools
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    spare_the_collector()


def _build(fleet: Fleet) -> None:
    global _chain
    _chain = Chain(fleet)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _feed(path: Path) -> list[Step]:
    with path.open("rb") as file:
        batches = pickle.load(file)  # the parent's, in a folder that only this user can open
    path.unlink()
    return [_chain.step(samples) for samples in batches]


def _close() -> list[Ending]:
    return _chain.endings()
