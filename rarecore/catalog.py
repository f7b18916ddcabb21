"""The methods and targets by the names that study files use. Models are in `rarecore.models`."""

from rarecore.method import Method
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.adaptive_splitting import AdaptiveSplitting
from rarecore.paths.splitting import Splitting
from rarecore.paths.weighted_redistribution import WeightedRedistribution
from rarecore.paths.weighted_splitting import WeightedSplitting
from rarecore.targets import Quantile, TailDensity, TailMass, Target

_KINDS: list[type[Method]] = [
    MonteCarlo,
    Splitting,
    AdaptiveSplitting,
    WeightedSplitting,
    WeightedRedistribution,
]
METHODS = {kind.name: kind for kind in _KINDS}
DEFAULT_METHOD = AdaptiveSplitting
TARGETS: dict[str, type[Target]] = {kind.name: kind for kind in (Quantile, TailDensity, TailMass)}
