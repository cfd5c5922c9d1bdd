"""The yardstick of speed: one plain unscented Kalman filter on a 2-RC cell, in filterpy."""

import statistics
import time

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

R0, R1, R2 = 0.03, 0.015, 0.02  # volts per C
TAU1_S, TAU2_S = 10.0, 200.0
SOCS = np.linspace(0, 1, 21)
OCV = 3.3 + 0.5 * SOCS + 0.3 * SOCS**3
SAMPLES, ROUNDS = 1000, 5


def filterpy_rate() -> float:
    """Cell-samples per CPU second, predicting and correcting at each. Takes about a second."""
    return statistics.median(_round() for _ in range(ROUNDS))


def _round() -> float:
    c_rates = np.sin(np.arange(SAMPLES) / 30).tolist()
    truth, volts = np.array([0.6, 0.0, 0.0]), []
    for c_rate in c_rates:
        truth = _advance(truth, 1.0, c_rate)
        volts.append(_voltage(truth, c_rate))

    points = MerweScaledSigmaPoints(3, alpha=0.1, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(dim_x=3, dim_z=1, dt=1.0, hx=_voltage, fx=_advance, points=points)
    ukf.x, ukf.P = np.array([0.5, 0.0, 0.0]), np.diag([1e-2, 1e-6, 1e-6])
    ukf.Q, ukf.R = 1e-10 * np.eye(3), np.array([[1e-5]])

    began = time.thread_time()
    for c_rate, measured in zip(c_rates, volts, strict=True):
        ukf.predict(c_rate=c_rate)
        ukf.update(measured, c_rate=c_rate)
    seconds = time.thread_time() - began
    assert abs(ukf.x[0] - truth[0]) < 0.01, "the peer has lost track of the cell"
    return SAMPLES / seconds


def _advance(x: np.ndarray, dt: float, c_rate: float) -> np.ndarray:
    soc, u1, u2 = x
    u1 += (R1 * c_rate - u1) * dt / TAU1_S
    u2 += (R2 * c_rate - u2) * dt / TAU2_S
    return np.array([soc + c_rate * dt / 3600, u1, u2])


def _voltage(x: np.ndarray, c_rate: float) -> np.ndarray:
    return np.array([np.interp(x[0], SOCS, OCV) + x[1] + x[2] + R0 * c_rate])
