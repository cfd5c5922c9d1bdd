"""The loop over a block: for each sample, identify, mix, predict, correct, anchor and fuse."""

import math
from typing import NamedTuple

import numpy as np

from cellgauge.pipeline.compiled import inlined, kernel, part
from cellgauge.pipeline.model import CellModel, look_up, play
from cellgauge.pipeline.soc.estimator import Signals
from cellgauge.pipeline.soc.imm import anchors, mixing, unscented
from cellgauge.pipeline.soc.imm.identification import SUMS, identify_cells
from cellgauge.pipeline.soc.imm.load import (
    GASSING,
    OHMIC,
    RESISTANCE,
    Load,
    carry,
    hysteresis_of,
    load_at,
    load_table,
    noise_of,
    overpotential,
)
from cellgauge.pipeline.soc.imm.state import (
    BIAS,
    DYNAMIC,
    GAIN,
    HISTORY,
    MODELS,
    OFFSET,
    SHRINKAGE,
    SOC,
    STATES,
    Filters,
    pair,
)
from cellgauge.pipeline.soc.imm.tuning import Tuning
from cellgauge.schemas.arrays import Array

MEAN_CURRENT_S = 300.0  # the time constant of the running means of the current
GLITCH = 3.0  # times the usual innovation
STUCK_V = 0.04  # a reading that ignores this much predicted change has stuck
CONTRADICTION = 4.0  # standard deviations of all the model's errors together
RESTED_CONTRADICTION = 2.5
LONG_REST_S = 1800.0  # Chen's standing time
LOST_S = 300.0  # of unbroken contradiction, after which the SOC is read afresh
LOST_SAMPLES = 3  # at least, so that a glitch in slow data cannot do it
LEAST_SOC = -0.05  # a cell may hold a little more than the filter thinks
LEAST_SHRINKAGE, MOST_SHRINKAGE = -0.75, 9.0  # from four times the capacity to a tenth
LEFT_END = 0.05  # of SOC


class Track(NamedTuple):
    """What a block gives."""

    soc: Array  # per sample, of the lowest plausible cell
    soc_std: Array
    sums: Array  # per cell, of the resistance


class Work(NamedTuple):
    """Room for the values of one sample."""

    table: Array
    transition: Array
    mixture: mixing.Room
    readings: Array  # per cell; NaN where missing or stuck
    sensitivity: Array  # H: model × state × cell
    cross: Array
    innovation: Array  # model × cell
    noise: Array
    variance: Array


def track(model: CellModel, tuning: Tuning, filters: Filters, signals: Signals) -> Track:
    """Run every cell's filter over a block, changing `filters` in place."""
    samples, cells = signals.voltages.shape
    result = Track(np.empty(samples), np.empty(samples), np.zeros(cells, SUMS))
    work = Work(
        load_table(),
        np.empty((MODELS, MODELS)),
        mixing.room_for(cells),
        np.empty(cells),
        np.zeros((MODELS, STATES, cells)),
        np.empty((STATES, cells)),
        *np.empty((3, MODELS, cells)),
    )
    _track(model, tuning, filters, signals, work, result)
    return result


@kernel
def _track(
    model: CellModel, tuning: Tuning, filters: Filters, signals: Signals, work: Work, out: Track
) -> None:
    for k in range(len(signals.step)):
        step, regime, celsius = signals.step[k], signals.regime[k], signals.celsius[k]
        c_rate = signals.c_rate[k]

        carry(model, filters, c_rate, step, celsius, work.table)
        mixing.steer(regime, step, work.transition)
        mixing.mix(filters, work.transition, work.mixture)
        _predict(model, tuning, filters, work.table, signals.smooth_c_rate[k], step)
        anchors.complete_discharge(tuning, filters, celsius, signals.voltages[k])
        read = _read(filters, work, signals.voltages[k])
        if read and filters.string[0].since_mark >= tuning.step_s:
            identify_cells(model, tuning, filters, work.table, work.readings, c_rate, out.sums)
        for cell in range(len(filters.cells)):
            if not filters.cells[cell].acquired and not math.isnan(work.readings[cell]):
                anchors.acquire(
                    model, tuning, filters, work.table, celsius, cell, work.readings[cell]
                )
        _expect(model, tuning, filters, work, step, celsius)
        _correct(filters, work)
        anchors.zero_sensor(model, tuning, filters, regime, c_rate, step)
        anchors.complete_charge(
            model, tuning, filters, work.table, regime, step, signals.smooth_voltages[k]
        )
        out.soc[k], out.soc_std[k] = _fuse(filters)


@part
def _predict(
    model: CellModel, tuning: Tuning, filters: Filters, table: Array, c_rate: float, step: float
) -> None:
    """Count the step's charge, and let the error states wander."""
    string, hours = filters.string[0], step / 3600
    mean_rate = (c_rate + string.smooth_c_rate) / 2
    efficiency = model.efficiency if mean_rate > string.offset else 1.0
    counted = efficiency * mean_rate * hours
    moved = counted - efficiency * string.offset * hours
    # When in the step the current changed is not known.
    timing = tuning.timing_error * (c_rate - string.smooth_c_rate) * hours
    variance = tuning.counting_error**2 * abs(moved) + tuning.leak_error**2 * hours + timing**2
    gassing = look_up(table[GASSING], filters.cells[0].soc)
    variance += (tuning.gassing_loss * gassing) ** 2 * abs(moved)

    blend = 1 - math.exp(-step / MEAN_CURRENT_S)
    string.smooth_c_rate = c_rate
    string.since_mark += step
    string.moved += moved
    string.net_c_rate += blend * (mean_rate - string.offset - string.net_c_rate)
    string.mean_load += blend * (abs(mean_rate) - string.mean_load)
    string.hysteresis_low = play(string.hysteresis_low, model.hysteresis_span, moved)
    string.hysteresis_high = play(string.hysteresis_high, model.hysteresis_span, moved)
    travel = abs(string.net_c_rate) * hours  # net, since jitter reaches no new part of the curve

    offset_memory = math.exp(-step / tuning.offset_memory_s)
    gain_memory = math.exp(-step / tuning.gain_memory_s)
    bias_memory = math.exp(-step / tuning.bias_memory_s - travel / tuning.bias_span)
    for m in range(MODELS):
        mean, covariance = filters.mean[m], filters.covariance[m]
        # soc += η·(I − offset)·Δt·(1 + shrinkage)
        unscented.accumulate(mean, covariance, OFFSET, -efficiency * hours)
        unscented.accumulate(mean, covariance, SHRINKAGE, moved)
        for c in range(mean.shape[1]):
            mean[SOC, c] += counted
            covariance[pair(SOC, SOC), c] += variance
            covariance[pair(SHRINKAGE, SHRINKAGE), c] += tuning.ageing**2 * travel
        unscented.fade(mean, covariance, OFFSET, offset_memory, tuning.offset_error**2)
        unscented.fade(mean, covariance, GAIN, gain_memory, 1.0)
        unscented.fade(mean, covariance, BIAS, bias_memory, 1.0)


@part
def _read(filters: Filters, work: Work, voltages: Array) -> bool:
    """Set stuck readings aside. True if any cell has a reading."""
    read = False
    for c, cell in enumerate(filters.cells):
        expected = look_up(work.table[OHMIC], cell.soc)
        if voltages[c] != cell.voltage:
            cell.voltage, cell.expected, cell.stuck = voltages[c], expected, False
        elif filters.rls[DYNAMIC, c].ohmic * abs(expected - cell.expected) > STUCK_V:
            cell.stuck = True
        work.readings[c] = math.nan if cell.stuck else voltages[c]
        read |= not math.isnan(work.readings[c])
    return read


@part
def _expect(
    model: CellModel, tuning: Tuning, filters: Filters, work: Work, step: float, celsius: float
) -> None:
    """Each model's innovation, sensitivities and measurement noise, for every cell."""
    hysteresis, doubt = hysteresis_of(filters)
    blend = 1 - math.exp(-step / tuning.noise_memory_s)
    # Samples within the noise's memory repeat one error, so together they count as one.
    repeats = max(2 * tuning.noise_memory_s / step, 1.0) if step > 0 else 1.0
    string = filters.string[0]
    rested = string.rested >= LONG_REST_S
    gate = RESTED_CONTRADICTION if rested else CONTRADICTION
    for c, cell in enumerate(filters.cells):
        load = load_at(model, tuning, work.table, cell.soc, doubt, celsius)
        usable = cell.acquired and work.readings[c] <= _ceiling(model, tuning, filters, load, c)
        if not usable:  # nor is NaN
            for m in range(MODELS):
                work.innovation[m, c], work.noise[m, c] = 0.0, math.inf
            continue
        noise = noise_of(tuning, load) + filters.rls[DYNAMIC, c].ohmic_variance * load.ohmic**2
        resistance = look_up(work.table[RESISTANCE], cell.soc)
        # The same current is a higher rate for a cell that has lost capacity.
        aged = load.fast + load.slow
        unexplained = misfit = spread = 0.0
        for m in range(MODELS):
            rls, share = filters.rls[m, c], filters.probability[m, c]
            variance = filters.covariance[m, pair(SOC, SOC), c]
            rest, slope, bend = unscented.transform(
                model, filters.mean[m, SOC, c], variance, hysteresis
            )
            error = work.readings[c] - rest - overpotential(tuning, load, rls.ohmic, rls.polar)
            error -= aged * filters.mean[m, SHRINKAGE, c]
            work.sensitivity[m, SOC, c] = slope
            work.sensitivity[m, OFFSET, c] = -rls.ohmic * resistance
            work.sensitivity[m, SHRINKAGE, c] = aged
            work.sensitivity[m, HISTORY, c] = load.history
            work.sensitivity[m, GAIN, c] = load.gain
            work.sensitivity[m, BIAS, c] = load.bias
            work.innovation[m, c] = error - (
                rls.ohmic * resistance * (string.offset - filters.mean[m, OFFSET, c])
                + load.history * filters.mean[m, HISTORY, c]
                + load.gain * filters.mean[m, GAIN, c]
                + load.bias * filters.mean[m, BIAS, c]
            )
            work.noise[m, c] = bend
            unexplained += share * error
            misfit += share * work.innovation[m, c] ** 2
            spread += share * (slope**2 * variance + bend)
        # A glitch is distrusted in full, but not held against the readings after it.
        distrust = cell.misfit + blend * (misfit - cell.misfit)
        cell.misfit = min(distrust, cell.misfit + blend * GLITCH**2 * (cell.misfit + noise))
        for m in range(MODELS):
            work.noise[m, c] = repeats * (work.noise[m, c] + noise + distrust)

        spread += noise + load.history**2 + load.gain**2 + load.bias**2
        _judge(cell, unexplained / math.sqrt(spread) / gate, step)


@inlined
def _ceiling(model: CellModel, tuning: Tuning, filters: Filters, load: Load, cell: int) -> float:
    """A voltage that no SOC explains, such as a gassing cell's, and so says nothing of it."""
    rls = filters.rls[DYNAMIC, cell]
    full = model.ocv[-1] + model.hysteresis[-1] + overpotential(tuning, load, rls.ohmic, rls.polar)
    return full + CONTRADICTION * (load.bias + abs(load.gain) + math.sqrt(noise_of(tuning, load)))


@inlined
def _judge(cell: np.void, excess: float, step: float) -> None:
    """Give up a cell's SOC once its voltage has long been beyond what the model can explain."""
    if abs(excess) <= 1 or excess * cell["contradiction"] < 0:
        cell["contradiction"] = 0.0
        return
    cell["contradiction"] += math.copysign(min(step, LOST_S / LOST_SAMPLES), excess)
    if abs(cell["contradiction"]) >= LOST_S:
        cell["acquired"] = False


@part
def _correct(filters: Filters, work: Work) -> None:
    for m in range(MODELS):
        mean, covariance, variance = filters.mean[m], filters.covariance[m], work.variance[m]
        unscented.project(covariance, work.sensitivity[m], work.cross, variance)
        for c in range(len(variance)):
            variance[c] += work.noise[m, c]
        unscented.correct(mean, covariance, work.cross, work.innovation[m], variance)
        for c in range(len(variance)):
            mean[SOC, c] = min(max(mean[SOC, c], LEAST_SOC), 1.0)
            mean[SHRINKAGE, c] = min(max(mean[SHRINKAGE, c], LEAST_SHRINKAGE), MOST_SHRINKAGE)
    mixing.weigh(filters.probability, work.innovation, work.variance)


@part
def _fuse(filters: Filters) -> tuple[float, float]:
    """Fuse each cell's models. Returns the SOC and deviation of the lowest plausible cell."""
    offset, best = 0.0, math.inf
    for c, cell in enumerate(filters.cells):
        cell.soc, cell.soc_variance = mixing.fuse(filters, SOC, c)
        cell.at_end = cell.at_end and min(cell.soc, 1 - cell.soc) < LEFT_END
        offset += mixing.fuse(filters, OFFSET, c)[0]
        best = min(best, cell.soc_variance)
    filters.string[0].offset = offset / len(filters.cells)

    lowest, lowest_rank = 0, math.inf
    for c, cell in enumerate(filters.cells):
        # A cell is implausible if it has had no readings, or they say that it holds more.
        blind = math.isnan(cell.voltage) and (not cell.acquired or cell.soc_variance > 9 * best)
        cell.plausible = not (blind or cell.refused > 0 or cell.contradiction > 0)
        rank = cell.soc if cell.plausible else cell.soc + 2
        if rank < lowest_rank:
            lowest, lowest_rank = c, rank
    cell = filters.cells[lowest]
    cell.plausible = True
    return min(max(cell.soc, 0.0), 1.0), math.sqrt(cell.soc_variance)
