"""Song's joint estimator of a feeder's voltages and its storage units' states."""

from cellgauge.pipeline.grid.estimation.estimator import Estimator
from cellgauge.pipeline.grid.estimation.outcome import BadDatum, Estimate, EstimatorState

__all__ = ["BadDatum", "Estimate", "Estimator", "EstimatorState"]
