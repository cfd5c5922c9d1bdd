"""Cells simulated by other people's solvers, so that the truth owes nothing to cellgauge's model.

Needs the `accuracy` extra. Results are kept in `.simulation_cache/`.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellgauge.schemas.samples import Samples

CACHE = Path(__file__).parents[1] / ".simulation_cache"
CURRENT_NOISE_C_RATE = 0.002
VOLTAGE_NOISE_V = 0.001

LEAD_CARBON_AH = 500.0
LEAD_ACID_NOMINAL_AH = 17.0
SLOW_C_RATE = 0.05

# Chen, Yang and Wang 2019, Table 3: SOC, R0 / mΩ, R1 / mΩ, C1 / F, R2 / mΩ, C2 / F.
CHEN_TABLE = np.array(
    [
        (0.01, 0.81, 0.045, 24764, 0.065, 56832),
        (0.11, 0.70, 0.040, 24865, 0.055, 56826),
        (0.20, 0.64, 0.035, 24652, 0.045, 56426),
        (0.29, 0.61, 0.030, 24864, 0.035, 56926),
        (0.38, 0.60, 0.024, 24743, 0.025, 56156),
        (0.47, 0.59, 0.017, 24627, 0.020, 56932),
        (0.56, 0.60, 0.012, 24355, 0.019, 56946),
        (0.65, 0.61, 0.008, 24636, 0.022, 56839),
        (0.74, 0.65, 0.005, 24534, 0.025, 56837),
        (0.83, 0.69, 0.003, 24453, 0.027, 56342),
        (0.92, 0.77, 0.001, 24234, 0.029, 56345),
    ]
)


class Truth(NamedTuple):
    """What one cell really did, at 25 °C."""

    time: np.ndarray
    current: np.ndarray  # A, positive charges
    voltage: np.ndarray
    soc: np.ndarray

    def read(
        self, amperes: float, volts: float = VOLTAGE_NOISE_V, offset: float = 0.0, seed: int = 0
    ) -> Samples:
        """As sensors with this white noise, and this offset in A, would report it."""
        rng = np.random.default_rng(seed)
        return Samples.of(
            "simulated",
            self.time,
            current=rng.normal(self.current + offset, amperes),
            voltage=rng.normal(self.voltage, volts),
            temperature=np.full(len(self.time), 25.0),
        )

    def since(self, time: float) -> "Truth":
        return Truth(*(column[self.time >= time] for column in self))


def _cached(package: str) -> Callable[[Callable[..., np.ndarray]], Callable[..., np.ndarray]]:
    """Keep a result until its arguments, this file or the simulator's version change."""

    def decorate(simulate: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        @functools.wraps(simulate)
        def cached(*arguments: np.ndarray | float) -> np.ndarray:
            key = hashlib.sha256(Path(__file__).read_bytes() + version(package).encode())
            for argument in arguments:
                key.update(np.asarray(argument, float).tobytes())
            path = CACHE / f"{package}-{key.hexdigest()[:16]}.npy"
            if not path.exists():
                CACHE.mkdir(exist_ok=True)
                partial = path.with_suffix(f".{os.getpid()}.npy")
                np.save(partial, simulate(*arguments))
                partial.replace(path)
            return np.load(path)

        return cached

    return decorate


def lead_carbon(time: np.ndarray, current: np.ndarray, soc: float) -> Truth:
    """Chen's cell in thevenin, from rest at `soc`. Each current flows up to its sample."""
    return Truth(time, current, *_thevenin(time, current, soc))


@_cached("thevenin")
def _thevenin(time: np.ndarray, current: np.ndarray, soc: float) -> np.ndarray:
    import thevenin

    def column(index: int, unit: float) -> Callable[[float, float], float]:
        socs, values = CHEN_TABLE[:, 0].copy(), unit * CHEN_TABLE[:, index]
        return lambda soc, kelvin: np.interp(soc, socs, values)

    circuit = {
        "num_RC_pairs": 2,
        "soc0": soc,
        "capacity": LEAD_CARBON_AH,
        "ce": 1.0,
        "ocv": lambda soc: 1.96 + 0.172 * soc,  # eq. 7
        "R0": column(1, 1e-3),
        "R1": column(2, 1e-3),
        "C1": column(3, 1.0),
        "R2": column(4, 1e-3),
        "C2": column(5, 1.0),
    }
    no_hysteresis = {"gamma": 0.0, "M_hyst": lambda soc: 0.0}
    no_heat = {"isothermal": True, "T_inf": 298.15, "mass": 1, "Cp": 1, "h_therm": 1, "A_therm": 1}
    cell = thevenin.Prediction(circuit | no_hysteresis | no_heat)
    state = thevenin.TransientState(soc=soc, T_cell=298.15, hyst=0.0, eta_j=np.zeros(2))
    rows = []
    for amperes, step in zip(current, np.diff(time, prepend=time[0] - 1e-3), strict=True):
        state = cell.take_step(state, -float(amperes), float(step))
        rows.append((state.voltage, state.soc))
    return np.array(rows).T


def lead_acid(time: np.ndarray, current: np.ndarray) -> Truth:
    """PyBaMM's porous-electrode cell, from full. The current is linear between samples."""
    reached, voltage, discharged = _pybamm(time, current)
    if reached[-1] < time[-1]:
        raise ValueError(f"the cell reached a voltage limit after {reached[-1]:.0f} s")
    return Truth(time, current, voltage, 1 - discharged / lead_acid_capacity())


def lead_acid_capacity() -> float:
    """The Ah that a slow discharge gives down to the cut-off voltage."""
    time = np.arange(0, 2 * 3600 / SLOW_C_RATE, 60)
    return float(_pybamm(time, np.full(len(time), -SLOW_C_RATE * LEAD_ACID_NOMINAL_AH))[2, -1])


@_cached("pybamm")
def _pybamm(time: np.ndarray, current: np.ndarray) -> np.ndarray:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    parameters = pybamm.ParameterValues("Sulzer2019")
    parameters["Current function [A]"] = pybamm.Interpolant(time, -current, pybamm.t)
    outputs = ["Voltage [V]", "Discharge capacity [A.h]"]
    simulation = pybamm.Simulation(
        pybamm.lead_acid.Full(),
        parameter_values=parameters,
        var_pts={"x_n": 10, "x_s": 10, "x_p": 10},
        solver=pybamm.IDAKLUSolver(rtol=1e-5, output_variables=outputs),
    )
    solution = simulation.solve(t_eval=time, t_interp=time)
    reached = time[time <= solution.t[-1]]
    return np.array([reached, *(np.interp(reached, solution.t, solution[o].data) for o in outputs)])
