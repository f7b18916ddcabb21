"""The failure of a system of parts: in series, in parallel, k of n, or by any cut sets."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from rarecore.core.evaluator import RETRIES, Evaluator
from rarecore.core.targets import Target
from rarecore.core.user_functions import real_array
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError, ModelError
from rarecore.vectors.problems.base import SMOKE_TEST_POINTS, ScoreKind
from rarecore.vectors.problems.events import Union, as_signs
from rarecore.vectors.problems.structures import (
    Structure,
    as_structure,
    distance_to_failure,
    least_margin,
)


@dataclass(frozen=True, eq=False)
class SystemEvent(Union):
    """The event that a system fails: all the parts of some cut set, or at least so many parts.

    A part fails when its score reaches its threshold. By default the system is in series, and fails
    with any part. The scores may be in unlike units: a method that ranks points first measures each
    one's spread on a small sample. `result.tables["system"]` gives the share of the failures of
    each part and of each cut set.

    To the methods it is a union of its cut sets. If those are too many, it is a union with one
    event for each part: that some cut set which holds the part has failed.

    Attributes:
        inputs: As for a `StaticEvent`.
        scores: A list of functions, each like the score of a `StaticEvent`, or a dict of them by
            name. Or one function that returns `(n, parts)`, of which a point is one evaluation.
        thresholds: One for each part, as a list or a dict by name, or one for all. If nothing else
            gives the number of parts, the one function is called at once to find it.
        below: Whether a part fails at `score <= threshold`: one flag for each, or one for all.
        cut_sets: Lists of parts, by index or by name. The system fails if all of one list do.
        at_least: In place of `cut_sets`: the system fails if so many parts do. With the number of
            parts, it is in parallel.
        vectorized: If false, the scores take one point.
        retries: How often a failed call of such a score is made again.
        allow_failures: As for a `StaticEvent`.

    Example:
        >>> event = rc.SystemEvent(rc.StandardNormal(3), lambda x: x, thresholds=3.0, at_least=2)
        >>> result = rc.estimate(event, rc.Auto(relative_error=0.01), rng=1)
        >>> print(f"{result.estimate:.0e}")  # the exact value is 5.46e-06
        5e-06
        >>> print(result.tables["system"]["part_share"].round(1))
        [0.7 0.7 0.7]
    """

    inputs: Any
    scores: Any
    thresholds: Any
    _: KW_ONLY
    below: Any = False
    cut_sets: Any = None
    at_least: int | None = None
    vectorized: bool = True
    retries: int = RETRIES
    allow_failures: bool = False

    # These are set on the instance. As class variables, they are no arguments.
    structure: ClassVar[Structure]
    scales: ClassVar[Floats | None] = None  # What divides each part's margin, once it is measured

    def __post_init__(self) -> None:
        super().__post_init__()
        names = _part_names(self.scores, self.thresholds)
        thresholds = _in_order("thresholds", self.thresholds, names)
        below = _in_order("below", self.below, names)
        if callable(self.scores):
            function = Evaluator("scores", self.scores, self.vectorized, self.retries)
            n_parts = self._count_parts(function, thresholds, below)
            evaluators = [function.altered(columns=(n_parts,))]
        else:
            keyed = self.scores.items() if isinstance(self.scores, Mapping) else None
            evaluators = [
                Evaluator(f"scores[{key!r}]", score, self.vectorized, self.retries)
                for key, score in keyed or enumerate(self.scores)
            ]
            n_parts = len(evaluators)
        self._set(
            evaluators=evaluators,
            thresholds=validate.one_each("thresholds", thresholds, n_parts, "parts"),
            below=as_signs(below, n_parts, "parts") < 0,
            structure=as_structure(n_parts, names, self.cut_sets, self.at_least),
        )
        words = names or [str(part) for part in range(n_parts)]
        self.with_labels(event=words)
        if cut_sets := self.structure.cut_sets:
            self.with_labels(cut_set=[" & ".join(words[i] for i in parts) for parts in cut_sets])

    def _count_parts(self, function: Evaluator, thresholds: Any, below: Any) -> int:
        """Return the number of the one function's columns, by a trial call if nothing else says."""
        for given in (
            validate.array("thresholds", thresholds, max_ndim=1),
            np.array(below, object),
        ):
            if given.ndim:
                return len(given)
        size = SMOKE_TEST_POINTS if function.vectorized else 1
        latent = self.distribution.draw_latent(size, np.random.default_rng(0))
        x = self.distribution.from_latent(latent)
        x = x if function.vectorized else x[0]
        try:
            values = real_array(self.scores(x), function.role, self.scores)
        except Exception as error:
            raise ModelError(
                f"{function.name} failed on x of shape {x.shape}, in the call that counts the "
                f"parts, with {type(error).__name__}: {str(error).rstrip('. ')}. If it takes one "
                "point, set vectorized=False. A threshold for each part saves that call."
            ) from error
        if values.ndim != x.ndim or values.shape[:-1] != x.shape[:-1] or not values.size:
            wanted = f"({size}, parts), as np.column_stack does" if x.ndim > 1 else "(parts,)"
            raise ModelError(
                f"{function.name} returned shape {values.shape} for x of shape {x.shape}, but must "
                f"return {wanted}. Or give a list with a function for each part."
            )
        return values.shape[-1]

    def check_target(self, target: Target | None) -> None:
        """Refuse every target, since the system has no one score."""
        if target:
            raise InputError(
                f"A SystemEvent has no {target.name}, since its parts' scores need not share their "
                "units. Remove the target, or combine the scores into that of a StaticEvent."
            )

    @property
    def _has_one_function(self) -> bool:
        """Whether one call gives all the parts' scores."""
        return bool(self.evaluators[0].columns)

    @functools.cached_property
    def _part_signs(self) -> Floats:
        """For each part, the factor 1 or -1 that makes its score rise toward its failure."""
        return np.where(self.below, -1.0, 1.0)

    @property
    def score_signs(self) -> Floats:
        """The signs for each of the user's functions, which for the one function are a row."""
        return self._part_signs[np.newaxis] if self._has_one_function else self._part_signs

    @property
    def n_events(self) -> int:
        structure = self.structure
        return len(structure.cut_sets if structure.has_few_cut_sets else structure.used_parts)

    def with_scales(self, scales: Floats) -> Self:
        """Return a copy whose heights divide the parts' margins by these positive numbers."""
        derived = copy.copy(self)
        derived._set(scales=scales)
        return derived

    def score_kind_for(self, target: Target | None) -> ScoreKind:
        """Return "guide", whose levels have no units and so give no tail curve."""
        return "guide"

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        """Return the number of functions that are called: for one cut set, only its own."""
        return 1 if self._has_one_function else len(self._parts_for(score_kind))

    def _parts_for(self, score_kind: ScoreKind) -> Sequence[int]:
        """Return the parts whose margins that kind of height needs."""
        if isinstance(score_kind, int) and self.structure.has_few_cut_sets:
            return self.structure.cut_sets[score_kind]
        return range(self.structure.n_parts)

    def part_margins(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return how far each part's score is past its threshold, as a column, in its own units.

        It costs `calls_per_point(score_kind)` a row. For a cut set's index, only its parts count.
        """
        x = self.distribution.from_latent(latent)
        parts = list(self._parts_for(score_kind))
        if self._has_one_function:
            scores = self.evaluators[0](x)[:, parts]
        else:
            scores = np.column_stack([self.evaluators[part](x) for part in parts])
        with np.errstate(over="ignore"):
            return self._part_signs[parts] * (scores - self.thresholds[parts])

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the height of the highest cut set, or of one event if `score_kind` is its index.

        For "score" a cut set's height is its least margin, and otherwise `distance_to_failure`.
        """
        margins = self.part_margins(latent, score_kind)
        if self.scales is not None:
            with np.errstate(over="ignore", under="ignore"):
                scaled = margins / self.scales[list(self._parts_for(score_kind))]
            # A quotient that is rounded to 0 must not make its part fail.
            margins = np.where(margins < 0, np.minimum(scaled, -np.finfo(float).tiny), scaled)
        structure = self.structure
        if not isinstance(score_kind, int):
            join = least_margin if score_kind == "score" else distance_to_failure
            return structure.heights(margins, join)
        if structure.has_few_cut_sets:
            return distance_to_failure(margins)
        part = structure.used_parts[score_kind]
        return structure.heights_through(part, margins, distance_to_failure)

    def failed_parts(self, latent: Floats) -> Flags:
        """Return which parts have failed, with a row for each point and a column for each part."""
        return self.part_margins(latent) >= 0

    def which_hold(self, latent: Floats) -> Flags:
        return self.events_given(self.failed_parts(latent))

    def events_given(self, has_failed: Flags) -> Flags:
        """Return what `which_hold` does, from the result of `failed_parts` and with no call."""
        structure = self.structure
        if structure.has_few_cut_sets:
            return structure.failed_cut_sets(has_failed)
        margins = np.where(has_failed, 1.0, -1.0)
        heights = [structure.heights_through(part, margins) for part in structure.used_parts]
        return np.column_stack(heights) >= 0


def _part_names(scores: object, thresholds: object) -> list[str]:
    """Check the form of `scores`, and return the parts' names, or none if they have none."""
    is_collection = isinstance(scores, Sequence | Mapping) and not isinstance(scores, str)
    if not (callable(scores) or (is_collection and scores)):
        raise InputError(
            "scores must be a list or a dict of functions, or one function that returns a column "
            f"for each part, not {scores!r:.80}."
        )
    names = next((list(each) for each in (scores, thresholds) if isinstance(each, Mapping)), [])
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"A part's name must be text that is not empty, not {name!r:.40}.")
    return names


def _in_order(role: str, given: Any, names: Sequence[str]) -> Any:
    """Return a dict's values in the order of the parts, or anything else as it is."""
    if names and validate.text_labels(given):
        given = dict(given.items())
    if not isinstance(given, Mapping):
        return given
    if set(given) != set(names):
        raise InputError(
            f"{role} has the keys {list(given)!r:.200}, but the parts' names are {names!r:.200}. "
            "Give one for each name, or a list."
        )
    return [given[name] for name in names]
