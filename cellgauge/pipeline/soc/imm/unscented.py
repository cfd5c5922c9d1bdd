"""The unscented Kalman filter of one model, for all cells at once (Shu's eq. 8–14).

The process is linear, and the voltage is linear in every state but the SOC. With the SOC first
in the Cholesky factor only two of the 2n sigma points move it, so the unscented transform needs
three look-ups of the OCV, and the rest of it is exactly the Kalman filter's algebra.
"""

import math

from cellgauge.pipeline.compiled import inlined, part
from cellgauge.pipeline.model import CellModel, extrapolate, look_up
from cellgauge.pipeline.soc.imm.state import SOC, STATES, pair
from cellgauge.schemas.arrays import Array

SPREAD = math.sqrt(3)  # √(n + λ) with Julier's n + λ = 3, which matches a Gaussian's kurtosis
# A wide Gaussian reaches the steep ends of the curve, which the voltage has already ruled out, and
# would take their slope for knowledge. So the sigma points go only this share of the way there.
INSIDE = 0.7
LEAST_REACH = 0.01


@part
def accumulate(mean: Array, covariance: Array, source: int, amount: float) -> None:
    """Predict soc += amount·x[source]: x = F·x and P = F·P·Fᵀ."""
    for c in range(mean.shape[1]):
        mean[SOC, c] += amount * mean[source, c]
        covariance[pair(SOC, SOC), c] += amount * (
            2 * covariance[pair(SOC, source), c] + amount * covariance[pair(source, source), c]
        )
    for other in range(1, STATES):
        to, origin = pair(SOC, other), pair(source, other)
        for c in range(mean.shape[1]):
            covariance[to, c] += amount * covariance[origin, c]


@part
def fade(mean: Array, covariance: Array, state: int, memory: float, variance: float) -> None:
    """Predict a Gauss–Markov state, which relaxes towards zero mean and `variance`."""
    for other in range(STATES):
        entry = pair(state, other)
        for c in range(mean.shape[1]):
            covariance[entry, c] *= memory
    own = pair(state, state)
    for c in range(mean.shape[1]):
        mean[state, c] *= memory
        covariance[own, c] = memory * covariance[own, c] + (1 - memory**2) * variance


@inlined
def rested_voltage(model: CellModel, soc: float, hysteresis: float) -> float:
    return extrapolate(model.ocv, soc) + hysteresis * look_up(model.hysteresis, soc)


@inlined
def transform(
    model: CellModel, soc: float, variance: float, hysteresis: float
) -> tuple[float, float, float]:
    """The rested voltage over the sigma points: mean, slope, and the variance left by the slope."""
    room = max(INSIDE * min(soc, 1 - soc), LEAST_REACH)
    reach = min(SPREAD * math.sqrt(variance), room)
    centre = rested_voltage(model, soc, hysteresis)
    above = rested_voltage(model, soc + reach, hysteresis)
    below = rested_voltage(model, soc - reach, hysteresis)
    bend = (above + below) / 2 - centre
    return centre + bend / 3, (above - below) / (2 * reach), 2 / 9 * bend**2


@part
def project(covariance: Array, sensitivity: Array, cross: Array, variance: Array) -> None:
    """Pxz = P·Hᵀ into `cross`, and the state's part of Pzz = H·P·Hᵀ + R into `variance`."""
    for c in range(len(variance)):
        variance[c] = 0.0
    for i in range(STATES):
        for c in range(len(variance)):
            total = 0.0
            for j in range(STATES):
                total += covariance[pair(i, j), c] * sensitivity[j, c]
            cross[i, c] = total
            variance[c] += sensitivity[i, c] * total


@part
def correct(
    mean: Array, covariance: Array, cross: Array, innovation: Array, variance: Array
) -> None:
    """K = Pxz / Pzz; x += K·innovation; P −= K·Pzz·Kᵀ. An infinite Pzz changes nothing."""
    for i in range(len(mean)):
        for j in range(i + 1):
            ij = pair(i, j)
            for c in range(len(variance)):
                covariance[ij, c] -= cross[i, c] * cross[j, c] / variance[c]
        for c in range(len(variance)):
            mean[i, c] += cross[i, c] * innovation[c] / variance[c]


@part
def observe(
    mean: Array, covariance: Array, cell: int, state: int, value: float, noise: float
) -> None:
    """The same correction, for one cell, from a direct reading of one state."""
    own = covariance[pair(state, state), cell]
    variance, innovation = own + noise, value - mean[state, cell]
    for i in range(STATES):
        gain = covariance[pair(i, state), cell] / variance
        mean[i, cell] += gain * innovation
        for j in range(i + 1):
            if i != state and j != state:
                covariance[pair(i, j), cell] -= gain * covariance[pair(j, state), cell]
    for i in range(STATES):
        covariance[pair(i, state), cell] *= noise / variance
