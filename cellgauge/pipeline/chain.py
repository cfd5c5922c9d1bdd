"""The order of the stages, and the loop that runs them in one process."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from cellgauge.pipeline.intake.silence import Silence, stopped_early
from cellgauge.pipeline.stage import Stage, Step
from cellgauge.pipeline.stages.denoise import DenoiseStage
from cellgauge.pipeline.stages.faults import FaultStage
from cellgauge.pipeline.stages.health import HealthStage
from cellgauge.pipeline.stages.regime import RegimeStage
from cellgauge.pipeline.stages.soc import SocStage
from cellgauge.schemas.errors import UnknownAssetError
from cellgauge.schemas.fleet import Battery, Fleet
from cellgauge.schemas.results import Output, Rejected
from cellgauge.schemas.samples import Samples

STAGES: tuple[type[Stage[Any, Any]], ...] = (
    DenoiseStage,
    RegimeStage,
    SocStage,
    HealthStage,
    FaultStage,
)
UPSTREAM = {"regime": "denoise", "soc": "regime", "health": "soc", "faults": "soc"}
"""Whose blocks each stage takes. The first takes samples."""

Stages = dict[str, Stage[Any, Any]]


class Ending(NamedTuple):
    asset: str
    output: Output
    silence: Silence


def build_stages(fleet: Fleet) -> dict[Battery, Stages]:
    """Every stage for every kind of battery. Raises `InputError` on unusable settings."""
    return {battery: {kind.name: kind(battery) for kind in STAGES} for battery in fleet.batteries}


class Chain:
    """All stages for all assets of a fleet, with their state in memory."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._stages = build_stages(fleet)
        self._assets: dict[str, tuple[Stages, dict[str, Any]]] = {}

    def feed(self, samples: Samples) -> Output:
        """The results that these samples complete. Raises `UnknownAssetError`."""
        if samples.asset not in self._assets:
            stages = self._stages[self._fleet.battery(samples.asset)]
            self._assets[samples.asset] = stages, {name: s.start() for name, s in stages.items()}
        stages, states = self._assets[samples.asset]
        states["denoise"], first = stages["denoise"].step(states["denoise"], samples)
        return _pass_on(first, stages, states)

    def step(self, samples: Samples) -> Step:
        """As `feed`, but the samples of an unknown asset are rejected."""
        try:
            output = self.feed(samples)
        except UnknownAssetError as error:
            output = Output(rejected=[Rejected("unknown_asset", str(error), samples)])
        return Step(len(samples), output)

    def flush(self) -> Output:
        """The results of all that is still open. Call once, at the end of the input."""
        return conclude(self.endings())

    def endings(self) -> list[Ending]:
        """The part of `flush` that each asset does alone."""
        endings = []
        for asset, (stages, states) in self._assets.items():
            first = stages["denoise"]
            assert isinstance(first, DenoiseStage)
            output = _pass_on(first.flush(states["denoise"]), stages, states)
            alerts, silence = first.last_silences(states["denoise"])
            output.alerts += alerts
            endings.append(Ending(asset, output, silence))
        return endings


def steps(batches: Iterable[Samples], chain: Chain) -> Iterator[Step]:
    """A step for each batch, and one for the end of the input."""
    yield from map(chain.step, batches)
    yield Step(0, chain.flush())


def conclude(endings: list[Ending]) -> Output:
    """The assets' last results, with an alert on each that stopped before the others."""
    results = Output()
    for ending in endings:
        results.extend(ending.output)
    results.alerts += stopped_early([(ending.asset, ending.silence) for ending in endings])
    return results


def _pass_on(results: Output, stages: Stages, states: dict[str, Any]) -> Output:
    """Run the first stage's blocks through the others, and gather all results."""
    blocks = {"denoise": results.blocks}
    for name, upstream in UPSTREAM.items():
        results.blocks = blocks[name] = []
        for block in blocks[upstream]:
            states[name], output = stages[name].step(states[name], block)
            results.extend(output)
    results.blocks = []
    return results
