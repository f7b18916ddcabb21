"""Tell whether a function seeds a generator, or draws from a global one."""

# ruff: noqa: NPY002 (NumPy's global generator is what this file watches.)

import contextlib
import dis
import functools
import inspect
import random
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from rarecore.core.independence.subject import Subject
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats

# The words in a Mersenne Twister's state. They are all renewed once that many have been drawn, and
# the position among them has this value right after seeding.
_STATE_WORDS = 624
_WORDS_IN_A_DRAW = 2
_UNUSUAL_SEED = 2_718_281_828  # A function that used the same seed would go unnoticed.
_SEEDERS = (np.random.default_rng, np.random.RandomState, random.Random)
_SEEDER_NAMES = frozenset(seeder.__name__ for seeder in _SEEDERS)

# Two checks at once would take each other's changes to the global generators for a function's.
_lock = threading.RLock()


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
    original = np.random.get_bit_generator()
    np.random.set_bit_generator(np.random.PCG64(0))
    try:
        yield
    finally:
        np.random.set_bit_generator(original)


class SeedWatch:
    """Calls a function, and notes the state in which each call leaves the global generators.

    It gives them another state before each call. So two calls end with the same words only if both
    have seeded the generator alike, even if one has then drawn a few numbers more.
    """

    def __init__(self) -> None:
        # For each generator: the batches on which a call ended with these words, having drawn
        self._numpy_ends: dict[Any, set[bytes]] = {}
        self._python_ends: dict[Any, set[bytes]] = {}
        self._n_calls = 0

    def call(
        self, subject: Subject, rows: Floats, rng: np.random.Generator | None = None
    ) -> Floats:
        """Return the function's values."""
        self._n_calls += 1
        seed = _UNUSUAL_SEED + self._n_calls
        # Reading NumPy's state is slow, so its next draw shows first whether it was touched.
        np.random.seed(seed)
        untouched_draw = np.random.random()
        np.random.seed(seed)
        random.getrandbits(32 * _STATE_WORDS)
        python_before = _python_state()
        values = subject(rows, rng)
        if np.random.random() != untouched_draw:
            state = np.random.get_state(legacy=False)["state"]
            if state.get("pos", _WORDS_IN_A_DRAW) != _WORDS_IN_A_DRAW:  # More than that one draw
                self._numpy_ends.setdefault(state["key"].tobytes(), set()).add(rows.tobytes())
        words, position = _python_state()
        if (words, position) != python_before and position != _STATE_WORDS:
            self._python_ends.setdefault(words, set()).add(rows.tobytes())
        return values

    @property
    def has_drawn(self) -> bool:
        """Whether some call drew from a global generator."""
        return bool(self._numpy_ends or self._python_ends)

    @property
    def saw_one_python_seed(self) -> bool:
        """Whether calls on different rows gave Python's generator one seed, and drew from it."""
        return any(len(batches) > 1 for batches in self._python_ends.values())

    @property
    def saw_one_seed(self) -> bool:
        """Whether they did that to either generator. A seed that is made from x is not a fault."""
        saw_numpy_seed = any(len(batches) > 1 for batches in self._numpy_ends.values())
        return saw_numpy_seed or self.saw_one_python_seed

    @property
    def saw_fresh_numpy_draws(self) -> bool:
        """Whether several calls drew from NumPy's generator without seeding it alike."""
        return len(self._numpy_ends) > 1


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
    waiting, seen = [function], {function}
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


def _python_state() -> tuple[tuple[int, ...], int]:
    """Return the first words of Python's global generator, and its position."""
    state = random.getstate()[1]
    return state[:4], state[-1]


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
