"""One step of the joint estimator."""

from collections.abc import Sequence

from cellgauge.pipeline.grid.estimation.outcome import Estimate, EstimatorState
from cellgauge.pipeline.grid.network.model import Network
from cellgauge.schemas.arrays import Array
from cellgauge.schemas.profile import Profile
from cellgauge.schemas.storage import StorageUnit


class Estimator:
    """`units` pairs each unit with its loaded, unscaled profile. Raises `InputError`."""

    buses: Array  # the network file's bus indices

    def __init__(self, network: Network, units: Sequence[tuple[StorageUnit, Profile]] = ()) -> None:
        raise NotImplementedError

    def step(
        self,
        state: EstimatorState,
        time: float,
        kind: Array,
        element: Array,
        value: Array,
        std: Array,
    ) -> Estimate:
        """Estimate one instant and update `state` in place. `kind` holds `KIND_CODES`."""
        raise NotImplementedError
