"""The interacting multiple model: mix, weigh and fuse (Shu's eq. 7 and 15–21, in textbook form)."""

import math

from cellgauge.pipeline.compiled import inlined, part
from cellgauge.pipeline.soc.imm.state import (
    CC_CHARGE,
    CV_CHARGE,
    DYNAMIC,
    MODELS,
    STATES,
    Filters,
    pair,
)
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.block import Regime

SWITCH_TIME_S = 20.0  # how soon the probabilities follow a new regime
FAVOUR = 0.9  # of switches go to the regime's model; the rest let the voltage overrule it


@inlined
def steer(regime: int, step: float, transition: Array) -> None:
    """Fill the Markov matrix (from × to) for a step, leaning to the model of the regime."""
    favoured = DYNAMIC
    if regime == Regime.CC_CHARGE.value:
        favoured = CC_CHARGE
    elif regime == Regime.CV_CHARGE.value:
        favoured = CV_CHARGE
    stay = math.exp(-step / SWITCH_TIME_S)
    for to in range(MODELS):
        share = FAVOUR if to == favoured else (1 - FAVOUR) / (MODELS - 1)
        for origin in range(MODELS):
            transition[origin, to] = (1 - stay) * share + (stay if origin == to else 0.0)


@part
def mix(filters: Filters, transition: Array, weights: Array) -> None:
    """Start each model from a blend of all three, and predict the probabilities."""
    mean, covariance, probability = filters.mean, filters.covariance, filters.probability
    cells = probability.shape[1]
    # μ(i|j) = π(i, j)·μ(i) / c(j), with c(j) = Σ π(i, j)·μ(i)
    for to in range(MODELS):
        for origin in range(MODELS):
            for c in range(cells):
                weights[origin, to, c] = transition[origin, to] * probability[origin, c]
    for to in range(MODELS):
        for c in range(cells):
            probability[to, c] = weights[0, to, c] + weights[1, to, c] + weights[2, to, c]
        for origin in range(MODELS):
            for c in range(cells):
                weights[origin, to, c] /= probability[to, c]

    # P(j) = Σ μ(i|j)·[P(i) + (x(i) − x(j))(x(i) − x(j))ᵀ], with means taken from model 0's
    for i in range(STATES):
        for j in range(i + 1):
            ij = pair(i, j)
            for c in range(cells):
                i1, i2 = mean[1, i, c] - mean[0, i, c], mean[2, i, c] - mean[0, i, c]
                j1, j2 = mean[1, j, c] - mean[0, j, c], mean[2, j, c] - mean[0, j, c]
                p0 = covariance[0, ij, c]
                p1, p2 = covariance[1, ij, c] + i1 * j1, covariance[2, ij, c] + i2 * j2
                for to in range(MODELS):
                    w0, w1, w2 = weights[0, to, c], weights[1, to, c], weights[2, to, c]
                    shift = (w1 * i1 + w2 * i2) * (w1 * j1 + w2 * j2)
                    covariance[to, ij, c] = w0 * p0 + w1 * p1 + w2 * p2 - shift

    # x(j) = Σ μ(i|j)·x(i)
    for i in range(STATES):
        for c in range(cells):
            x0, x1, x2 = mean[0, i, c], mean[1, i, c], mean[2, i, c]
            for to in range(MODELS):
                mean[to, i, c] = x0 + weights[1, to, c] * (x1 - x0) + weights[2, to, c] * (x2 - x0)


@part
def weigh(probability: Array, innovation: Array, variance: Array) -> None:
    """μ(j) ∝ c(j)·N(innovation; 0, variance). A cell without a reading has infinite variance."""
    for c in range(probability.shape[1]):
        if math.isinf(variance[0, c]):
            continue
        total = 0.0
        for model in range(MODELS):
            surprise = innovation[model, c] ** 2 / variance[model, c]
            # The floor keeps a model that is far off from dying out for good.
            likelihood = math.exp(-0.5 * min(surprise, 50.0)) / math.sqrt(variance[model, c])
            probability[model, c] *= likelihood
            total += probability[model, c]
        for model in range(MODELS):
            probability[model, c] /= total


@inlined
def fuse(filters: Filters, state: int, cell: int) -> tuple[float, float]:
    """The mean and variance of one state over the models."""
    mean = variance = 0.0
    for model in range(MODELS):
        mean += filters.probability[model, cell] * filters.mean[model, state, cell]
    for model in range(MODELS):
        spread = (filters.mean[model, state, cell] - mean) ** 2
        own = filters.covariance[model, pair(state, state), cell]
        variance += filters.probability[model, cell] * (own + spread)
    return mean, variance
