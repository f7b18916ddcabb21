"""The methods and targets by the names that study files use. Models are in `rarecore.models`."""

from rarecore.auto.method import Auto
from rarecore.core.method import Method
from rarecore.core.targets import Quantile, TailDensity, TailMass, Target
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.redistribution.weighted import WeightedRedistribution
from rarecore.paths.splitting.adaptive import AdaptiveSplitting
from rarecore.paths.splitting.fixed import Splitting
from rarecore.paths.splitting.weighted import WeightedSplitting
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.half_spaces.directional import Directional
from rarecore.vectors.importance.projected import ProjectedImportance
from rarecore.vectors.lipschitz.bounds import LipschitzBounds
from rarecore.vectors.splitting.aloe_splitting import AloeSplitting
from rarecore.vectors.splitting.last_particle import LastParticle
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation

_KINDS: list[type[Method]] = [
    Auto,
    MonteCarlo,
    Splitting,
    AdaptiveSplitting,
    WeightedSplitting,
    WeightedRedistribution,
    SubsetSimulation,
    LastParticle,
    Aloe,
    Directional,
    AloeSplitting,
    ProjectedImportance,
    LipschitzBounds,
]
METHODS = {kind.name: kind for kind in _KINDS}
TARGETS: dict[str, type[Target]] = {kind.name: kind for kind in (Quantile, TailDensity, TailMass)}
