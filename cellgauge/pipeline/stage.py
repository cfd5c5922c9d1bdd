"""The contract that every stage keeps."""

import copy
import math
from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import msgspec

from cellgauge.schemas import codec
from cellgauge.schemas.block import Block
from cellgauge.schemas.fleet import Battery
from cellgauge.schemas.results import Output


class Step(NamedTuple):
    """What the whole chain made of one batch."""

    rows: int  # that were read
    output: Output


class BlockState(msgspec.Struct, kw_only=True, eq=False):
    """The part of its state that a stage downstream of the first one has in common."""

    seen_until: float = -math.inf  # event time of the last sample applied
    scratch: bytes | None = None  # the copy being previewed on, between the blocks of one flush


State = TypeVar("State", bound=msgspec.Struct)
Tracked = TypeVar("Tracked", bound=BlockState)
Input = TypeVar("Input")


class Stage(ABC, Generic[State, Input]):
    """One step of the chain, for any number of assets of one kind of battery.

    A stage does no I/O and reads no clock. All that it remembers of an asset is in the state,
    which `schemas.codec` can store. Its results do not depend on how the input is batched.
    The constructor raises `InputError` on settings that it cannot use.

    A stage may assume that its state was shaped by its own settings and release: stored state
    comes back only through `pipeline.resume`, which says for each stage what outlasts a change.
    """

    name: ClassVar[str]
    state_type: type[State]

    def __init__(self, battery: Battery) -> None:
        self.settings = battery.settings
        self.profile = battery.profile

    def start(self) -> State:
        """The state of an asset not seen before."""
        return self.state_type()

    @abstractmethod
    def step(self, state: State, item: Input) -> tuple[State, Output]:
        """Apply one input. May reuse `state`; never changes `item`; bad data does not raise."""


class BlockStage(Stage[Tracked, Block]):
    """A stage that takes blocks. Skips repeated blocks, and previews provisional ones on a copy."""

    def step(self, state: Tracked, item: Block) -> tuple[Tracked, Output]:
        if len(item) and item.samples.time[0] <= state.seen_until:
            return state, Output()
        if item.provisional:
            return state, self._step_provisional(state, item)
        state.scratch = None
        output = self.advance(state, item)
        state.seen_until = float(item.samples.time[-1])
        return state, output

    @abstractmethod
    def advance(self, state: Tracked, block: Block) -> Output:
        """Apply a block that has samples, changing `state` in place."""

    def preview(self, scratch: Tracked, block: Block) -> Output:
        """What can be said if nothing follows this block, the last of a flush."""
        return self.advance(scratch, block) if len(block) else Output(blocks=[block])

    def _step_provisional(self, state: Tracked, block: Block) -> Output:
        """The blocks of one flush build on each other, on one copy of the state."""
        part, parts = block.flush_part
        if part == 1:
            state.scratch = None
            scratch = copy.deepcopy(state)
        elif state.scratch is None:
            return Output()
        else:
            scratch = codec.decode(state.scratch, type(state))
            if block.samples.time[0] <= scratch.seen_until:
                return Output()
        if part == parts:
            state.scratch = None
            return self.preview(scratch, block)
        output = self.advance(scratch, block)
        output.alerts = []  # the final block would raise them a second time
        scratch.seen_until = float(block.samples.time[-1])
        state.scratch = codec.encode(scratch)
        return output
