"""What the reader may ask of a shard."""

import pickle
from functools import cached_property

from cellgauge.pipeline.chain import Chain, conclude, steps
from cellgauge.pipeline.stage import Step
from cellgauge.schemas.fleet import Fleet
from cellgauge.schemas.samples import Samples


class Shard:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    @cached_property
    def _chain(self) -> Chain:
        """Built within a request, so that the reader hears of bad settings."""
        return Chain(self._fleet)

    def rehearse(self, samples: Samples) -> None:
        """Load or compile the kernels that such samples need, and keep no state."""
        list(steps([samples], Chain(self._fleet)))

    def feed(self, batches: list[Samples]) -> list[Step]:
        return [self._chain.step(samples) for samples in batches]

    def endings(self) -> bytes:
        """Packed, since the reader only passes them on, and would need numba to open them."""
        return pickle.dumps(self._chain.endings())

    def conclude(self, packed: list[bytes], assets: list[str]) -> Step:
        """The last step, from the endings of all shards, in the order of `assets`."""
        endings = {ending.asset: ending for part in packed for ending in pickle.loads(part)}
        return Step(0, conclude([endings[asset] for asset in assets if asset in endings]))
