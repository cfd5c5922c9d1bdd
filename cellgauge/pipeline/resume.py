"""Taking up stored state, perhaps under other settings or from an earlier release.

Kernels check no bounds, so stored state reaches a stage only through `resume`.
"""

import functools
import hashlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from cellgauge.pipeline import regimes
from cellgauge.pipeline.faults import current
from cellgauge.pipeline.faults.parallel import process, residuals
from cellgauge.pipeline.intake import collapse, frozen, heating, limits, ordering, setback
from cellgauge.pipeline.soc.estimator import Memory
from cellgauge.pipeline.stage import Stage
from cellgauge.pipeline.stages.denoise import DenoiseStage, DenoiseState
from cellgauge.pipeline.stages.faults import FaultState
from cellgauge.pipeline.stages.grid import GridStage, GridState
from cellgauge.pipeline.stages.health import HealthState
from cellgauge.pipeline.stages.regime import RegimeState
from cellgauge.pipeline.stages.soc import SocStage, SocState
from cellgauge.pipeline.wavelets import History
from cellgauge.schemas import codec
from cellgauge.schemas.results import Alert

Basis = dict[str, str]
"""The settings that a state was learned under, by the names that users are told."""

TICK_S = 1e-3  # between a notice and its clearing, which InfluxDB must keep in order

_BATTERY = ("profile", "capacity", "cell count", "current sign")
_DEPENDS_ON = {"denoise": (*_BATTERY, "denoise settings"), "soc": (*_BATTERY, "method")}

LAYOUTS: dict[type, dict[str, np.dtype[Any]]] = {
    DenoiseState: {"repeats": frozen.RECORD},
    ordering.Clock: {"back": setback.RECORD},
    SocState: {"trust": current.RECORD},
    RegimeState: {"track": regimes.TRACK},
    limits.Alarms: {"channels": limits.CHANNEL},
    collapse.Collapses: {"cells": collapse.CELL},
    heating.Heating: {"sensors": heating.SENSOR},
    process.Process: {"cells": process.CELL},
    residuals.Residuals: {"sums": residuals.SUMS},
}
"""Where record arrays are stored. The estimators' are found from how they start."""


class Resumed(NamedTuple):
    state: Any
    alerts: list[Alert]  # those that had to be cleared, then the notice
    notice: str = ""  # if anything started again


@functools.cache
def basis(stage: Stage[Any, Any]) -> Basis:
    """To be stored with the stage's states. Limits and thresholds are no part of it."""
    if isinstance(stage, GridStage):
        return {"network or units": _digest(stage.identity)}
    settings, profile = stage.settings, stage.profile
    model = profile.charge, profile.discharge, profile.ocv, profile.circuit, profile.ah_lssvm
    known = {
        "profile": _digest([profile.chemistry, *model]),
        "capacity": repr(float(profile.capacity_ah)),
        "cell count": str(settings.series or f"as reported, or {profile.series}"),
        "current sign": settings.current_sign,
        "denoise settings": _digest(settings.denoise),
        "method": settings.method,
    }
    return {name: known[name] for name in _DEPENDS_ON.get(stage.name, _BATTERY)}


def resume(stage: Stage[Any, Any], stored: bytes, before: Basis, asset: str, now: float) -> Resumed:
    """The state, less what no longer holds. Raises `FormatError`.

    `now` dates the notice only if the state has no clock of its own.
    """
    state = codec.decode(stored, stage.state_type)
    # A setting that an earlier release did not note has not been seen to change.
    changed = [k for k, v in basis(stage).items() if not before or before.get(k, v) != v]
    if not _conform(stage, state, changed):
        changed.append("stored layout")
    if not changed:
        return Resumed(state, [])
    time = _clock(state) + TICK_S if math.isfinite(_clock(state)) else now
    cause = f"Changed: {', '.join(changed)}."
    state, cleared, outcome = _carry_over(stage, state, changed, asset, time, cause)
    text = f"{cause} {outcome}"
    return Resumed(state, cleared + notice(stage, asset, time, text), text)


def notice(stage: Stage[Any, Any], asset: str, time: float, text: str) -> list[Alert]:
    """An event and not a condition, so it is cleared at once."""
    raised = Alert(asset, time, None, f"{stage.name}_restarted", "info", "raised", text)
    return [raised, replace(raised, time=time + TICK_S, state="cleared")]


def _clock(state: Any) -> float:
    if isinstance(state, DenoiseState):
        return state.clock.newest
    return float(state.last_time if isinstance(state, GridState) else state.seen_until)


def _carry_over(
    stage: Stage[Any, Any], old: Any, changed: list[str], asset: str, time: float, cause: str
) -> tuple[Any, list[Alert], str]:
    """The new state, the alerts cleared, and a sentence on it. What is not named starts again."""
    if isinstance(stage, DenoiseStage):
        old.history = History()
        _recount(stage, old)
        return old, [], "Denoising starts again; the clock, held samples and alarms are kept."
    if isinstance(old, GridState):  # its estimator keeps the units that are as they were
        cleared, old.alarms = _close_grid(old, time, cause), type(old.alarms)()
        return old, cleared, "The checks start again; unchanged units keep their SOC."
    if isinstance(old, SocState) and changed == ["method"]:  # the stage starts the new one
        return replace(old, scratch=None), [], "The new method starts; health is unaffected."
    new = replace(stage.start(), seen_until=old.seen_until)
    if isinstance(old, SocState):
        new.cells = -1 if old.cells else 0  # `initial_soc` was true of the first sample only
        new.celsius = old.celsius
        return new, [], "SOC, capacity and resistance are estimated anew."
    if isinstance(old, HealthState):
        new.usage = old.usage
        return new, [], "Health is learned anew; the lifetime counters are kept."
    if isinstance(old, FaultState):
        why = f"{cause} The checks start again."
        branches = old.branches.ledger.close(asset, time, why)
        cleared = old.ledger.close(asset, time, why)
        cleared += [replace(alert, cell=None, branch=alert.cell) for alert in branches]
        return new, cleared, "The checks start again; a fault that remains is raised anew."
    return new, [], "The stage starts again."


def _recount(stage: DenoiseStage, state: DenoiseState) -> None:
    """Count the cells as the new settings would, also for the rows that are held."""
    stated, held = stage.settings.series, state.held
    if state.widths[0]:
        state.series = max(state.widths[0], stated or 0)
    elif state.series:
        volts = float(np.median(stage.profile.ocv.volts))
        known = held.voltage[np.isfinite(held.voltage)] if held else np.empty(0)
        count = known[-1] / volts if len(known) else state.series
        state.series = stated or min((1, stage.profile.series), key=lambda n: abs(count / n - 1))
        if held is not None:
            mean_cell = (held.voltage / state.series).astype(np.float32)[:, None]
            state.held = replace(held, cell_voltages=mean_cell)


def _close_grid(state: GridState, time: float, cause: str) -> list[Alert]:
    alarms, why = state.alarms, f"{cause} The checks start again."
    suspects = [*alarms.failures.values()]
    suspects += [suspect for kind in alarms.readings.values() for suspect in kind.values()]
    raised = sorted({(suspect.asset, suspect.alert) for suspect in suspects if suspect.raised})
    return [Alert(asset, time, None, kind, "warning", "cleared", why) for asset, kind in raised]


def _conform(stage: Stage[Any, Any], state: Any, changed: list[str]) -> bool:
    """Give record arrays today's fields. False if the state cannot be made to fit."""
    for part in parts(state):
        for name, dtype in LAYOUTS.get(type(part), {}).items():
            value = getattr(part, name)
            if isinstance(value, dict):
                value.update({key: codec.conform(array, dtype) for key, array in value.items()})
            else:
                setattr(part, name, codec.conform(value, dtype))
    fits = True
    if isinstance(stage, GridStage) and state.estimator.batteries is not None:
        stored = state.estimator.batteries
        state.estimator.batteries = codec.conform(stored, stage.unit_record)
    if isinstance(stage, SocStage) and state.cells > 0 and changed in ([], ["method"]):
        filters, memory = stage.fresh_memories(state.cells)
        fits = _conform_memory(state.filters, filters)
        if state.method == stage.settings.method:
            fits &= _conform_memory(state.memory, memory)
    if getattr(state, "scratch", None) and not changed:  # a preview under way is a state too
        scratch = codec.decode(state.scratch, type(state))
        fits &= _conform(stage, scratch, changed)
        state.scratch = codec.encode(scratch)
    return fits


def _conform_memory(memory: Memory, fresh: Memory) -> bool:
    for name in memory.keys() - fresh.keys():
        del memory[name]
    for name, start in fresh.items():
        if memory.setdefault(name, start).shape != start.shape:
            return False
        if start.dtype.names:
            memory[name] = codec.conform(memory[name], start.dtype)
    return True


def parts(state: msgspec.Struct) -> Iterator[msgspec.Struct]:
    """A state and every struct that it is made of."""
    yield state
    for value in msgspec.structs.astuple(state):
        if isinstance(value, msgspec.Struct):
            yield from parts(value)


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_stated(value)).encode()).hexdigest()[:16]


def _stated(value: Any) -> Any:
    """Without the fields left at their defaults, so that a new one in a release is no change."""
    if isinstance(value, msgspec.Struct):
        given = ((f, getattr(value, f.name)) for f in msgspec.structs.fields(value))
        return sorted((f.name, _stated(v)) for f, v in given if v != f.default)
    return [_stated(item) for item in value] if isinstance(value, list | tuple) else value
