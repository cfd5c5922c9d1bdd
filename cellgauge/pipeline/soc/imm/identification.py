"""Recursive least squares with an adaptive forgetting factor (Shu's eq. 6).

It regresses each step of voltage on the steps that the profile predicts:

    ΔV − ΔOCV = ohmic·R0·ΔI + polar·Σ Rk·Δik

Differences cancel any error of the SOC. Scaling the profile's tables, rather than finding R and
C afresh, copes with irregular steps and refers the result to 25 °C.
"""

from typing import Any

from cellgauge.pipeline.compiled import inlined

PRIOR_VARIANCE = 0.5**2  # of either scale; also the bound that stops wind-up
LEAST_SCALE, MOST_SCALE = 0.05, 20.0
MEMORY = 300.0  # steps remembered while the errors are as large as expected
LEAST_FORGETTING = 0.95


@inlined
def identify(rls: Any, ohmic: float, polar: float, observed: float, noise: float) -> float:
    """Update an RLS record from one step, all in V; `noise` is a variance. Returns the error."""
    error = observed - rls.ohmic * ohmic - rls.polar * polar
    # K = P·φ / (λ·r + φᵀ·P·φ)
    to_ohmic = rls.ohmic_variance * ohmic + rls.covariance * polar
    to_polar = rls.covariance * ohmic + rls.polar_variance * polar
    leverage = ohmic * to_ohmic + polar * to_polar
    # λ = 1 − e² / ((r + φᵀ·P·φ)·N): a surprise shortens the memory.
    forgetting = max(1 - error**2 / ((noise + leverage) * MEMORY), LEAST_FORGETTING)
    if max(rls.ohmic_variance, rls.polar_variance) >= PRIOR_VARIANCE * forgetting:
        forgetting = 1.0
    variance = forgetting * noise + leverage
    rls.ohmic = min(max(rls.ohmic + to_ohmic * error / variance, LEAST_SCALE), MOST_SCALE)
    rls.polar = min(max(rls.polar + to_polar * error / variance, LEAST_SCALE), MOST_SCALE)
    # P = (P − K·φᵀ·P) / λ
    rls.ohmic_variance = (rls.ohmic_variance - to_ohmic**2 / variance) / forgetting
    rls.polar_variance = (rls.polar_variance - to_polar**2 / variance) / forgetting
    rls.covariance = (rls.covariance - to_ohmic * to_polar / variance) / forgetting
    return error
