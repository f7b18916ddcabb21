"""The reasons for which a run may not trust its own error bar."""

import enum
from collections.abc import Collection, Iterable
from typing import Self


class Caution(enum.StrEnum):
    """One entry of `Result.warnings`: a sentence that says what may be wrong, and what to do.

    Attributes:
        name: The member's name, such as "NO_HITS".
        bit: The power of two that stands for it in a store. Stores outlive releases, so a bit never
            changes its meaning.
    """

    bit: int

    def __new__(cls, position: int, message: str) -> Self:
        member = str.__new__(cls, message)
        member._value_ = message
        member.bit = 1 << position
        return member

    NO_HITS = (
        0,
        "No sample reached the event, so the estimate is 0 and the interval only an upper bound "
        "(for a mean time, infinite and a lower bound). Use more samples, or a splitting method.",
    )
    FEW_HITS = (
        1,
        "Fewer than 10 samples reached the event, so the standard error is rough. "
        "Use more samples, or a splitting method.",
    )
    EXTINCT = (
        2,
        "Every particle died before the event, so the estimate is 0. The event may be impossible; "
        "if not, use more particles, closer levels, or a better score or importance function.",
    )
    FEW_ANCESTORS = (
        3,
        "The estimate rests on the descendants of a few particles, so it may be far too low and "
        "its error bar too narrow. Use more particles, or a better score or importance function.",
    )
    STAGE_LIMIT = (
        4,
        "The levels had not reached the event after max_stages stages. Check that the score or the "
        "importance function rises toward the event, or raise max_stages.",
    )
    BOOLEAN_STOP = (
        5,
        "A boolean stop cannot be corrected to continuous time, so paths that cross its boundary "
        "between steps go on, and the estimate is too high. Return a signed distance from stop.",
    )
    OUT_OF_REACH = (
        6,
        "No score that was seen is as rare as the quantile, so it may lie anywhere beyond the "
        "estimate. The score may be bounded; if not, use more particles or a splitting method.",
    )
    TUNING_LIMIT = (
        7,
        "The pilots found no alpha that brings a fair share of the particles to the event. "
        "Use a larger pilot, a better importance function, or adaptive_splitting.",
    )
    FLAT_GUIDE = (
        8,
        "The importance function is flat across part of the way to the event, so the paths that "
        "leap from there may be missed and the estimate too low. Give one that rises there.",
    )
    HEAVY_WEIGHTS = (
        9,
        "A few samples carry most of the estimate, so it may be far too low and its error bar too "
        "narrow. Use more samples (for auto, a smaller relative_error), a larger pilot or another "
        "method; on half-spaces, aloe.",
    )
    MISSED_REGION = (
        10,
        "An independent check found more of the event than the estimate allows, so the estimate is "
        "too low. Give each way to fail its own score in a UnionEvent and use aloe_splitting, or "
        "use more particles; on half-spaces, use aloe; on paths, a better importance function.",
    )
    LOST_EVENT = (
        11,
        "Every particle died on the way to one of the union's events, which counts as 0 though it "
        "might matter. It may be impossible; if not, use more particles or a smoother score.",
    )
    UNMIXED = (
        12,
        "The chains that sample the Density never forgot where they started, so its modes or its "
        "tails may have the wrong weights. Rescale the inputs, or give them in another form.",
    )
    SHORT_PILOT = (
        13,
        "The pilot did not reach the event, or where the integrand matters, so the samples may "
        "have missed it. It may be impossible; if not, use a larger pilot or another source.",
    )
    IMPRECISE = (
        14,
        "The work reached its limit before the error was as small as relative_error asks. Raise "
        "max_evaluations, or a study's max_replicates, or ask for less.",
    )
    OWN_RANDOMNESS = (
        15,
        "A function of the model has randomness, or a memory, of its own, so a seed does not fix "
        "the result, and a run may need far more calls. Make the noise one more input; on paths, "
        "draw it from the rng that the step is given, and not from np.random.",
    )
    FIXED_SEED = (
        16,
        "A function of the model seeds a generator alike at every call. If its draws are noise, "
        "the estimate misses their variation and may be far too low: make the noise an input. If "
        "they are constants, draw them once, outside the function.",
    )
    BATCH_DEPENDENT = (
        17,
        "A row's value changes a little with the other rows of its batch, by an error that the "
        "error bar leaves out. Tighten the tolerance of any solver that takes the whole batch, "
        "and compute each row from that row alone.",
    )
    COARSE_STEP = (
        18,
        "Runs at other time steps show that the diffusion's step biases the estimate by more than "
        "its standard error, which leaves that bias out. Use a smaller dt, such as suggested_dt in "
        "the table auto.",
    )
    UNSETTLED = (
        19,
        "The process did not forget its start, or did not keep coming back home, within the run. "
        "It may drift away, explode, or stay for very long in other states, so the estimate may be "
        "far off. Check the model, start it among its usual states, or raise max_evaluations.",
    )
    MAY_NEVER_HIT = (
        20,
        "The process can reach states from which it never reaches the event, so the mean time is "
        "infinite. Give those states a way out, or ask a HittingEvent for the probability.",
    )
    APPROXIMATE = (
        21,
        "The estimate is an approximation from the event's most likely points. It has no standard "
        "error, and may be off by a large factor. Use line_sampling or active_learning for an "
        "error bar.",
    )
    POOR_SURROGATE = (
        22,
        "The surrogate does not describe the score well enough to say where the event lies, so a "
        "part of the event may be missed and the error bar too narrow. Raise max_evaluations, give "
        "a smoother score or one for each way to fail in a UnionEvent, or use subset_simulation.",
    )
    FAILED_CALLS = (
        23,
        "Some calls of the simulator failed, so the interval runs from the probability with them "
        "counted as safe to that with them counted in the event. The table failed_calls says where "
        "they lie. Mend the simulator there to narrow it.",
    )


def to_bits(cautions: Iterable[Caution]) -> int:
    """Return the bit mask by which a store or a table holds these warnings."""
    return sum({caution.bit for caution in cautions})


def from_bits(bits: int) -> tuple[Caution, ...]:
    """Return the warnings in a bit mask, in the order of their bits."""
    return tuple(caution for caution in Caution if bits & caution.bit)


def in_order(cautions: Collection[Caution]) -> tuple[Caution, ...]:
    """Return a set of warnings in the order of their bits, which is the same in every process."""
    return tuple(sorted(cautions, key=lambda caution: caution.bit))
