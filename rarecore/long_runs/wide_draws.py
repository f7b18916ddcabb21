"""Steps under much wider draws than the model's own, so that its rare outcomes show."""

import numpy as np

from rarecore.paths.draws.model import LatentModel, find_layout
from rarecore.paths.processes.base import Times
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.util.arrays import Floats

# The latent normals are multiplied by up to this. With less, an outcome whose probability is 1e-15
# is seldom drawn. tests/rarecore/long_runs/test_faults.py checks it.
_MAX_WIDTH = 8.0


class WideDraws:
    """A chain or a diffusion whose latent normal draws are multiplied by a width.

    Attributes:
        model: The model as a function of those draws. It counts its own steps.
        layout_cost: The steps that it took to find the draws.
    """

    def __init__(self, event_spec: EventSpec, rng: np.random.Generator) -> None:
        self._layout, self.layout_cost = find_layout(event_spec, rng)
        self.model = LatentModel(event_spec, self._layout)

    @property
    def has_plain_draws(self) -> bool:
        """Whether the model has made a draw that cannot be widened."""
        return bool(self._layout.plain or self.model.plain)

    def step(
        self, x: Floats, steps: Times, widths: Floats | float, rng: np.random.Generator
    ) -> Floats:
        """Return the next states, for one width or for a column of them."""
        z = widths * rng.standard_normal((len(x), self._layout.step_slots))
        return self.model.step(x, steps, z, rng)

    def graded_step(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Return the next states from time 0, with widths that rise from 1 in the first row."""
        widths = np.geomspace(1, _MAX_WIDTH, len(x))[:, np.newaxis]
        return self.step(x, np.zeros(len(x), np.int64), widths, rng)
