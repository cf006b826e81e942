"""One endmember matrix for the whole scene: the model of the paper's Section II-B."""

from helen_dask.inference.priors.lowrank import LowRankPrior
from helen_dask.settings import Settings


class StaticPrior(LowRankPrior):
    @classmethod
    def directions(cls, settings: Settings) -> int:
        return 0
