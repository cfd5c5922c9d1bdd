"""The interacting multiple model: mix, weigh and fuse (Shu's eq. 7 and 15–21, in textbook form)."""

import math
from typing import NamedTuple

import numpy as np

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


class Room(NamedTuple):
    """The terms of `mix`. Its loops use vector instructions only while each writes to few rows."""

    weights: Array  # from × to × cell
    apart: Array  # model × state × cell; zero for model 0
    shift: Array
    moment: Array  # model × cell


def room_for(cells: int) -> Room:
    apart, shift = np.zeros((2, MODELS, STATES, cells))
    return Room(np.empty((MODELS, MODELS, cells)), apart, shift, np.empty((MODELS, cells)))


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
def mix(filters: Filters, transition: Array, room: Room) -> None:
    """Start each model from a blend of all three, and predict the probabilities."""
    mean, covariance, probability = filters.mean, filters.covariance, filters.probability
    weights, apart, shift, moment = room
    models, states, cells = mean.shape  # constants would unroll the loops, and slow compiling
    # μ(i|j) = π(i, j)·μ(i) / c(j), with c(j) = Σ π(i, j)·μ(i)
    for to in range(models):
        for origin in range(models):
            for c in range(cells):
                weights[origin, to, c] = transition[origin, to] * probability[origin, c]
    for to in range(models):
        for c in range(cells):
            probability[to, c] = weights[0, to, c] + weights[1, to, c] + weights[2, to, c]
        for origin in range(models):
            for c in range(cells):
                weights[origin, to, c] /= probability[to, c]

    # With d(i) = x(i) − x(0):  x(j) = x(0) + s(j), where s(j) = Σ μ(i|j)·d(i)
    for i in range(states):
        for m in range(1, models):
            for c in range(cells):
                apart[m, i, c] = mean[m, i, c] - mean[0, i, c]
        for to in range(models - 1, -1, -1):  # x(0) is needed until the last
            for c in range(cells):
                s1, s2 = weights[1, to, c] * apart[1, i, c], weights[2, to, c] * apart[2, i, c]
                shift[to, i, c] = s1 + s2
                mean[to, i, c] = mean[0, i, c] + s1 + s2

    # P(j) = Σ μ(i|j)·[P(i) + d(i)·d(i)ᵀ] − s(j)·s(j)ᵀ
    for i in range(states):
        for j in range(i + 1):
            ij = pair(i, j)
            for m in range(models):
                for c in range(cells):
                    moment[m, c] = covariance[m, ij, c] + apart[m, i, c] * apart[m, j, c]
            for to in range(models):
                for c in range(cells):
                    covariance[to, ij, c] = (
                        weights[0, to, c] * moment[0, c]
                        + weights[1, to, c] * moment[1, c]
                        + weights[2, to, c] * moment[2, c]
                        - shift[to, i, c] * shift[to, j, c]
                    )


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
