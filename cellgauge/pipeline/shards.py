"""The chain on several cores: each process keeps some of the assets, from start to end.

Outputs come back in the order of the input, so the results are those of one process.
"""

import itertools
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor

from cellgauge.pipeline.chain import Chain, Ending, Step, conclude, steps
from cellgauge.schemas.errors import CellgaugeError
from cellgauge.schemas.fleet import Fleet
from cellgauge.schemas.samples import Samples

# Work is counted in readings, of which a process takes about two million a second.
ROW_WORK, BATCH_WORK = 50, 1_000  # what a row and a batch cost besides their readings
PARCEL_WORK = 500_000  # sent at once, so that the cost per message does not show
PARCELS_AHEAD = 12  # bounds memory; a shorter input would not repay starting the processes
MOST_PROCESSES = 6  # one reader cannot feed more

Parcel = list[Samples]


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def sharded_steps(
    batches: Iterable[Samples], fleet: Fleet, cores: int
) -> Generator[Step, None, None]:
    """What `chain.steps` gives. Starts processes only for a long input whose assets take turns.

    They import the main module, as with any use of `multiprocessing`.
    """
    chain, parcels = Chain(fleet), _parcels(batches)  # bad settings raise here, not in a shard
    ahead = list(itertools.islice(parcels, PARCELS_AHEAD if cores > 1 else 0))
    assets = len({samples.asset for parcel in ahead for samples in parcel})
    pools = _pools(min(cores, assets, MOST_PROCESSES), fleet) if len(ahead) == PARCELS_AHEAD else []
    parcels = itertools.chain(iter(ahead), parcels)
    del ahead
    if not pools:
        yield from steps(itertools.chain.from_iterable(parcels), chain)
        return
    try:
        yield from _Shards(pools).steps(parcels)
    except BrokenExecutor as error:
        raise CellgaugeError("a process of this run died, perhaps for lack of memory") from error
    finally:
        for pool in pools:
            pool.shutdown(cancel_futures=True)


def _work(samples: Samples) -> int:
    return BATCH_WORK + len(samples) * (ROW_WORK + sum(samples.widths))


def _parcels(batches: Iterable[Samples]) -> Iterator[Parcel]:
    parcel, work = [], 0
    for samples in batches:
        parcel.append(samples)
        work += _work(samples)
        if work >= PARCEL_WORK:
            yield parcel
            parcel, work = [], 0
    if parcel:
        yield parcel


def _pools(count: int, fleet: Fleet) -> list[ProcessPoolExecutor]:
    """A pool of one process per shard; none if one would do, or the system has no semaphores."""
    if count < 2:
        return []
    context = multiprocessing.get_context("spawn")  # polars has threads, which a fork would lose
    try:
        pools = [ProcessPoolExecutor(1, context, _start, (fleet,)) for _ in range(count)]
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
    def __init__(self, pools: list[ProcessPoolExecutor]) -> None:
        self._pools = pools
        self._homes: dict[str, int] = {}  # in order of first appearance
        self._loads = [0] * len(pools)

    def steps(self, parcels: Iterable[Parcel]) -> Iterator[Step]:
        waiting: deque[Iterator[Step]] = deque()
        for parcel in parcels:
            waiting.append(self._send(parcel))
            if len(waiting) > PARCELS_AHEAD:
                yield from waiting.popleft()
        closing = [pool.submit(_close) for pool in self._pools]
        while waiting:
            yield from waiting.popleft()
        endings = {end.asset: end for future in closing for end in future.result()}
        yield Step(0, conclude([endings[asset] for asset in self._homes if asset in endings]))

    def _send(self, parcel: Parcel) -> Iterator[Step]:
        """Start the work now. The iterator waits for it."""
        homes = [self._home(samples) for samples in parcel]
        futures = {
            shard: self._pools[shard].submit(
                _feed, [s for s, home in zip(parcel, homes, strict=True) if home == shard]
            )
            for shard in set(homes)
        }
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


def _start(fleet: Fleet) -> None:
    global _chain
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent takes Ctrl-C, and ends the pools
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _chain = Chain(fleet)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _feed(parcel: Parcel) -> list[Step]:
    return [_chain.step(samples) for samples in parcel]


def _close() -> list[Ending]:
    return _chain.endings()
