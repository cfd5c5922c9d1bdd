"""Comparing each cell with the others of its string."""

import numpy as np

from cellgauge.schemas.arrays import Array

MIN_PEERS = 3  # the fewest whose median one faulty peer cannot move far
MAD_TO_STD = 1.4826


def peer_median(values: Array) -> Array:
    """For each entry, the median of the other readings along the last axis.

    NaN where the entry is NaN or has fewer than `MIN_PEERS` peers. One sort serves all entries:
    leaving one out moves the median by a place at most.
    """
    if values.shape[-1] <= MIN_PEERS:
        return np.full_like(values, np.nan)
    ordered = np.sort(values, axis=-1)  # NaN sorts last
    missing = np.isnan(values)
    peers = values.shape[-1] - 1 - np.count_nonzero(missing, axis=-1, keepdims=True)

    def of_the_others(rank: Array) -> Array:
        pair = np.take_along_axis(ordered, np.maximum(rank, 0) + np.arange(2), axis=-1)
        return np.where(pair[..., :1] < values, pair[..., :1], pair[..., 1:])

    median = (of_the_others((peers - 1) // 2) + of_the_others(peers // 2)) / 2
    median[missing | (peers < MIN_PEERS)] = np.nan
    return median


def middle(values: Array) -> Array:
    """The median of the readings along the last axis; NaN, without a warning, if there are none."""
    count = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    ranks = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(np.sort(values, axis=-1), ranks, axis=-1).mean(axis=-1)


def scatter(values: Array) -> float:
    """The standard deviation between cells, which a minority of faulty ones does not widen."""
    return MAD_TO_STD * float(middle(np.abs(values - middle(values))))
