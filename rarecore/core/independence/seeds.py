"""Tell whether a function seeds a generator, or draws from a global one."""

# ruff: noqa: NPY002 (NumPy's global generator is what this file watches.)

import contextlib
import dis
import functools
import hashlib
import inspect
import random
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rarecore.core.independence.subject import Subject
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats
from rarecore.util.locks import RevocableLock

# The words in a Mersenne Twister's state. They are all renewed once that many have been drawn, and
# the position among them has this value right after seeding.
_STATE_WORDS = 624
_WORDS_IN_A_DRAW = 2
_UNUSUAL_SEED = 2_718_281_828  # A function that used the same seed would go unnoticed.
_SEEDERS = (np.random.default_rng, np.random.RandomState, random.Random)
_SEEDER_NAMES = frozenset(seeder.__name__ for seeder in _SEEDERS)

# Two checks at once would take each other's changes to the global generators for a function's.
_lock = RevocableLock()


@contextlib.contextmanager
def globals_restored() -> Iterator[None]:
    """Leave NumPy's and Python's global generators as they were, for a script that seeds them."""
    with _lock:
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        if "key" in numpy_state["state"]:  # NumPy reads a list far faster than an array.
            numpy_state["state"]["key"] = numpy_state["state"]["key"].tolist()
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


@contextlib.contextmanager
def another_numpy_generator() -> Iterator[None]:
    """Put another algorithm behind `np.random`, so that the same seed gives other numbers."""
    original = np.random.mtrand.get_bit_generator()
    np.random.mtrand.set_bit_generator(np.random.PCG64(0))
    try:
        yield
    finally:
        np.random.mtrand.set_bit_generator(original)


class Observation(NamedTuple):
    """A call's values, and a digest of the words of each global generator that it drew from."""

    values: Floats
    numpy_words: str = ""
    python_words: str = ""


def observe(
    subject: Subject, rows: Floats, number: int, rng: np.random.Generator | None = None
) -> Observation:
    """Call a function, with the global generators in a state that is particular to this number.

    So calls of different numbers end with the same words only if the function has seeded the
    generator alike in each, even if it has then drawn a few numbers more in one of them.
    """
    seed = _UNUSUAL_SEED + number
    # Reading NumPy's state is slow, so its next draw shows first whether it was touched.
    np.random.seed(seed)
    untouched_draw = np.random.random()
    np.random.seed(seed)
    random.seed(seed)
    values = subject(rows, rng)
    numpy_words = ""
    if np.random.random() != untouched_draw:
        state = np.random.get_state(legacy=False)["state"]
        if state.get("pos", _WORDS_IN_A_DRAW) != _WORDS_IN_A_DRAW:  # More than that one draw
            numpy_words = _digest(state["key"])
    *words, position = random.getstate()[1]
    return Observation(values, numpy_words, "" if position == _STATE_WORDS else _digest(words))


def _digest(words: Any) -> str:
    """Return a short text that stands for a generator's words, and that a journal can keep."""
    return hashlib.sha256(np.asarray(words, np.uint32).tobytes()).hexdigest()[:16]


def reseeded_generators(first: Observation, second: Observation) -> set[str]:
    """Return "numpy" and "python", if both calls gave that generator one seed and drew from it."""
    pairs = {
        "numpy": (first.numpy_words, second.numpy_words),
        "python": (first.python_words, second.python_words),
    }
    return {name for name, (one, other) in pairs.items() if one and one == other}


def has_fixed_seed(function: Any) -> bool:
    """Return whether a function's own code makes a generator from a constant seed, at every call.

    Its values cannot show that, if it draws as many numbers for any batch. A function with a branch
    before that line may make the generator only once, and is given the benefit of the doubt.
    """
    code = getattr(function, "__code__", None)
    if code is None or _SEEDER_NAMES.isdisjoint(code.co_names):
        return False
    named: list[Any] = []
    for instruction, value in _values_named_in(function):
        if instruction.opcode in dis.hasjrel:
            return False
        if instruction.opname in ("PRECALL", "CALL", "CALL_KW") and len(named) >= 2:
            maker, seed = named[-2:]
            if any(maker is seeder for seeder in _SEEDERS) and isinstance(seed, int):
                return True
        is_keywords = instruction.opname == "KW_NAMES" or isinstance(value, tuple)
        if instruction.opname != "PUSH_NULL" and not is_keywords:
            named.append(value)
    return False


@functools.lru_cache(maxsize=256)
def global_draws_in(function: Any) -> set[Caution]:
    """Return `OWN_RANDOMNESS` if a compiled function or its helpers use a global generator.

    numba keeps generators of its own behind `np.random` and `random`, so only the code can tell.
    """
    waiting = [function]
    seen = {function}
    while waiting:
        plain = waiting.pop().py_func
        if (plain.__module__ or "").startswith("rarecore."):  # Reading their code is slow.
            continue
        for _, value in _values_named_in(plain):
            owner = getattr(value, "__self__", None)
            is_method = isinstance(owner, random.Random | np.random.RandomState)
            if value is np.random or value is random or is_method:
                return {Caution.OWN_RANDOMNESS}
            if hasattr(value, "py_func") and value not in seen:
                seen.add(value)
                waiting.append(value)
    return set()


def _values_named_in(function: Any) -> Iterator[tuple[dis.Instruction, Any]]:
    """Yield each instruction of a function, with the constant or global that it loads, or None."""
    try:
        known = {**function.__globals__, **inspect.getclosurevars(function).nonlocals}
    except (TypeError, ValueError):  # It is no plain function, or a variable has no value yet.
        return
    value = None
    for instruction in dis.get_instructions(function):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            value = known.get(instruction.argval)
        elif instruction.opname in ("LOAD_CONST", "LOAD_SMALL_INT"):
            value = instruction.argval
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            value = getattr(value, instruction.argval, None)
        else:
            value = None
        yield instruction, value
