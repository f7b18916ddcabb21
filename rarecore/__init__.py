"""Estimate probabilities too small for plain Monte Carlo, with honest error bars.

The names listed here and in `rarecore.models` are public. Submodules are not.
"""

from rarecore import models
from rarecore._version import __version__
from rarecore.cautions import Caution
from rarecore.compiling import compiled
from rarecore.driver import estimate
from rarecore.errors import InputError, ModelError, RarecoreError
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.adaptive_splitting import AdaptiveSplitting
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes import Diffusion, MarkovChain
from rarecore.paths.splitting import Splitting
from rarecore.result import Result

__all__ = [
    "AdaptiveSplitting",
    "Caution",
    "Diffusion",
    "HittingEvent",
    "InputError",
    "MarkovChain",
    "ModelError",
    "MonteCarlo",
    "RarecoreError",
    "Result",
    "Splitting",
    "__version__",
    "compiled",
    "estimate",
    "models",
]
