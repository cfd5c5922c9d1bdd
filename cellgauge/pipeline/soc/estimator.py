"""What every SOC method takes and gives."""

from typing import NamedTuple

from cellgauge.schemas.arrays import Array

Memory = dict[str, Array]
"""All that a method remembers of one string."""


class Signals(NamedTuple):
    """A block as the kernels read it: a value per sample, or per sample and cell."""

    step: Array  # s since the sample before; 0 at the start and after a gap
    regime: Array
    celsius: Array
    c_rate: Array  # as measured
    voltages: Array  # NaN where a cell has no reading
    smooth_c_rate: Array  # denoised
    smooth_voltages: Array


class Estimate(NamedTuple):
    soc: Array  # per sample, of the lowest plausible cell
    soc_std: Array
    cell_soc: Array  # per cell, at the last sample
    cell_soc_std: Array
