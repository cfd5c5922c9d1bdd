"""A physical pack like Khalid's: four floors of two 2.3 Ah LFP cells, read at 10 Hz.

Each cell has its own capacity, resistances, charge and temperature, and the currents follow from
Kirchhoff's laws. Nothing here is shared with the estimator.
"""

from typing import NamedTuple

import numba
import numpy as np
from msgspec.structs import replace

from cellgauge.schemas.arrays import Array
from cellgauge.schemas.samples import Samples

FLOORS, PARALLEL = 4, 2
CELL_AH = 2.3
STEP_S = 0.1
AMBIENT_C = 20.0
OHMS = np.array([0.012, 0.005, 0.009])  # in series, and of two RC pairs
TAUS_S = np.array([4.0, 70.0])
ARRHENIUS_K = 3000.0
HEAT_CAPACITY, COOLING = 75.0, 0.08  # J/K, W/K
NOISE_A, GAIN_ERROR, OFFSET_A = 0.02, 0.002, 0.003  # of each current sensor, as 1σ

# The paper's hours, and the alert that each should raise. It gives no sizes.
INJECTIONS = {
    "added energy": (12.3, 13.2, "branch_bias"),
    "spikes": (15.0, 16.0, "branch_spiking"),
    "random noise": (16.8, 19.1, "branch_noisy"),
}
ADDED_A, SPIKE_A, SPIKE_SHARE, INJECTED_NOISE_A = 0.3, 1.5, 0.01, 0.15


class Run(NamedTuple):
    samples: Samples
    currents: Array  # the truth, samples × branches
    ohms: Array  # of the mean floor, as an impedance meter would read it


def simulate(seed: int, hours: float, weak: tuple[int, float] = (1, 1.0)) -> Run:
    """`weak` is a branch, counted from 1, and a factor on its series resistance."""
    rng = np.random.default_rng(seed)
    shape, rows = (FLOORS, PARALLEL), round(hours * 3600 / STEP_S)
    ohms = OHMS * rng.lognormal(0, 0.07, (*shape, 3))
    ohms.reshape(-1, 3)[weak[0] - 1, 0] *= weak[1]
    capacity, soc = CELL_AH * rng.normal(1, 0.02, shape), rng.normal(0.5, 0.01, shape)
    load = _duty(rng, rows)
    currents, volts, heat, impedance = _solve(
        load, soc, capacity, ohms, COOLING * rng.uniform(0.6, 1.4, shape)
    )

    def measure(amperes: Array) -> Array:
        sensors = amperes.shape[1:]
        read = amperes * rng.normal(1, GAIN_ERROR, sensors) + rng.normal(0, OFFSET_A, sensors)
        return (read + rng.normal(0, NOISE_A, amperes.shape)).round(3)

    currents, heat = currents.reshape(rows, -1), heat.reshape(rows, -1)
    samples = Samples.of(
        "pack",
        np.arange(rows) * STEP_S,
        current=measure(load),
        voltage=volts.sum(axis=1).round(3),
        temperature=heat.mean(axis=1).round(1),
        cell_voltages=(volts + rng.normal(0, 0.0005, volts.shape)).round(3),
        cell_temperatures=heat.round(1),
        branch_currents=measure(currents),
    )
    return Run(samples, currents, impedance * rng.normal(1, 0.01, rows))


def inject(samples: Samples, name: str, branch: int, hours: tuple[float, ...]) -> Samples:
    """Falsify one branch's readings between two times. The cells do not feel it."""
    rng = np.random.default_rng(branch)
    readings = samples.branch_currents.copy()
    during = readings[slice(*np.searchsorted(samples.time, np.multiply(hours, 3600))), branch - 1]
    rows = len(during)
    during += {
        "added energy": ADDED_A * (1 + 0.3 * np.sin(np.arange(rows) * STEP_S / 100)),
        "spikes": SPIKE_A * rng.choice([-1, 1], rows) * (rng.random(rows) < SPIKE_SHARE),
        "random noise": rng.normal(0, INJECTED_NOISE_A, rows),
    }[name]
    return replace(samples, branch_currents=readings)


def _duty(rng: np.random.Generator, rows: int) -> Array:
    """Spells of grid service, steady charge or discharge, and rest, from 15 to 90 % SOC."""
    spells, soc, left = [], 0.5, rows
    while left > 0:
        length = int(rng.uniform(300, 1200) / STEP_S)
        hours = length * STEP_S / 3600
        kind = (
            rng.choice(["service", "steady", "rest"], p=[0.6, 0.25, 0.15]) if spells else "service"
        )
        c_rate = np.zeros(length)
        if kind == "service":
            c_rate = rng.normal(0, 0.8, length).repeat(rng.integers(10, 100, length))[:length]
        if kind != "rest":
            c_rate += np.clip((rng.uniform(0.15, 0.9) - soc) / hours, -1.5, 1.5) - c_rate.mean()
        spells.append(c_rate)
        soc, left = soc + c_rate.mean() * hours, left - length
    return np.concatenate(spells)[:rows] * CELL_AH * PARALLEL


@numba.njit(cache=True)
def _solve(
    load: Array, soc: Array, capacity: Array, ohms: Array, cooling: Array
) -> tuple[Array, Array, Array, Array]:
    rows = len(load)
    currents, heat = np.empty((rows, FLOORS, PARALLEL)), np.empty((rows, FLOORS, PARALLEL))
    volts, impedance = np.empty((rows, FLOORS)), np.zeros(rows)
    celsius, pairs = np.full((FLOORS, PARALLEL), AMBIENT_C), np.zeros((FLOORS, PARALLEL, 2))
    source, factor, kept = np.empty(PARALLEL), np.empty(PARALLEL), np.exp(-STEP_S / TAUS_S)
    for row in range(rows):
        for f in range(FLOORS):
            conductance, driven = 0.0, load[row]
            for b in range(PARALLEL):
                z = soc[f, b]
                ocv = 3.24 + 0.1 * z - 0.6 * np.exp(-18 * z) + 0.25 * np.exp(35 * (z - 1))
                source[b] = ocv + 0.015 * np.tanh(25 * (z - 0.68)) + pairs[f, b, 0] + pairs[f, b, 1]
                cold = ARRHENIUS_K * (1 / (273.15 + celsius[f, b]) - 1 / 298.15)
                factor[b] = np.exp(cold) * (1 + 0.8 * (z - 0.6) ** 2)
                conductance += 1 / (factor[b] * ohms[f, b, 0])
                driven += source[b] / (factor[b] * ohms[f, b, 0])
            volts[row, f] = driven / conductance
            impedance[row] += 1 / conductance / FLOORS
            for b in range(PARALLEL):
                drop = volts[row, f] - source[b]
                amperes = currents[row, f, b] = drop / (factor[b] * ohms[f, b, 0])
                watts = amperes * (drop + pairs[f, b, 0] + pairs[f, b, 1])
                watts -= cooling[f, b] * (celsius[f, b] - AMBIENT_C)
                celsius[f, b] = heat[row, f, b] = celsius[f, b] + watts * STEP_S / HEAT_CAPACITY
                soc[f, b] += amperes * STEP_S / 3600 / capacity[f, b]
                for k in range(2):
                    settled = amperes * factor[b] * ohms[f, b, k + 1]
                    pairs[f, b, k] = settled + (pairs[f, b, k] - settled) * kept[k]
    return currents, volts, heat, impedance
