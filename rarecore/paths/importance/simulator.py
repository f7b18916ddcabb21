"""The model as this package sees it: a function of latent normals, whose start is one more step."""

import copy

import numpy as np

from rarecore.paths.draws.model import DrawLayout, LatentModel
from rarecore.paths.events import PathEvent
from rarecore.paths.importance.proposal import Proposal
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError

START = -1  # The step count of a path whose first state is still to be drawn


class Simulator:
    """Moves paths by given latent normals, and says where they stand.

    Attributes:
        event: The problem.
        layout: How many slots its start and its step have.
        rng: The source of all random numbers here, those of the model's plain draws included.
        model: The user's functions. It counts the steps that they take.
        importance: If given, its `nearness` replaces the event's importance function.
        limits: If given, a batch of paths is cut short after this many steps of one path, or of
            all together. Otherwise a path beyond the event's `max_steps` is an error.
    """

    def __init__(self, event: PathEvent, layout: DrawLayout, rng: np.random.Generator) -> None:
        self.event = event
        self.layout = layout
        self.rng = rng
        self.model = LatentModel(event.event_spec("model"), layout)
        self.importance: Proposal | None = None
        self.limits: tuple[int, float] | None = None

    def with_importance(self, importance: Proposal | None) -> "Simulator":
        """Return it with heights from a proposal's `nearness`. Both count their steps together."""
        derived = copy.copy(self)
        derived.importance = importance and importance.prepared()
        return derived

    def n_slots(self, step: int) -> int:
        """Return the number of latent normals that a path needs after this many steps."""
        return self.layout.start_slots if step == START else self.layout.step_slots

    def normals(self, size: int, step: int) -> Floats:
        """Draw those for `size` paths, from their own law."""
        return self.rng.standard_normal((size, self.n_slots(step)))

    def next_states(self, x: Floats, steps: Integers | int, z: Floats) -> Floats:
        """Return the states one step later, with NaN in the rows where the model is undefined."""
        steps = np.broadcast_to(steps, len(z))
        if steps[0] == START:
            return self.model.start(z, self.rng)
        return self.model.step(x, steps.copy(), z, self.rng)

    def move(self, x: Floats, steps: Integers | int, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the next states, their heights and their signed scores.

        The height is NaN where one of the model's functions is undefined.
        """
        moved = self.next_states(x, steps, z)
        return moved, *self.evaluate(moved, np.broadcast_to(steps, len(z)) + 1)

    def evaluate(self, moved: Floats, after: Integers) -> tuple[Floats, Floats]:
        """Return the heights and the signed scores of paths that have taken these steps."""
        heights, scores = self.model.evaluate(moved, after, at_start=bool(after[0] == 0))
        if self.importance:
            for step in np.unique(after):
                rows = np.flatnonzero((after == step) & np.isfinite(heights))
                if len(rows):
                    heights[rows] = self.importance.nearness(step, moved[rows])
        return heights, scores

    def raise_model_error(self, x: Floats, step: int, z: Floats) -> None:
        """Repeat a move that gave NaN, so that the model's usual error names the function."""
        steps = np.full(len(z), step)
        if step == START:
            moved = self.model.start(z, self.rng, strict=True)
        else:
            moved = self.model.step(x, steps, z, self.rng, strict=True)
        self.model.evaluate(moved, steps + 1, step == START, strict=True)
        # A plain draw may have caused the NaN, and need not cause it again.
        if step == START:
            raise ModelError(
                "start(n, rng) gave a state at which the model is undefined. Return a valid state "
                "in every row."
            )
        raise self.event.event_spec("model").nan_error("step", x[0], step * self.event.time_step)


def state_keys(states: Floats) -> np.ndarray:
    """Return a 64-bit hash of each row, by which equal states can be sorted and found."""
    words = (np.ascontiguousarray(states) + 0.0).view(np.uint64)  # The sum turns -0.0 into 0.0.
    words = words ^ (words >> np.uint64(32))  # Small whole numbers have only their high bits set.
    places = np.arange(1, 2 * states.shape[1], 2, dtype=np.uint64)
    words = (words + places) * np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
    words ^= words >> np.uint64(29)
    return (words * np.uint64(0xBF58476D1CE4E5B9)) @ places
