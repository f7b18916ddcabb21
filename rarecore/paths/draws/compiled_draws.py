"""Take one step of a batch with a process's `@compiled` functions and given latent variables."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from rarecore.jit import rng as jit_rng
from rarecore.jit.compiling import Keyless, explaining_numba, inlined, is_compiled
from rarecore.jit.frozen_globals import FrozenGlobals, refresh
from rarecore.jit.intrinsics import borrow, scratch_vector
from rarecore.paths.draws.compiled_generator import (
    LIMIT,
    NAMES,
    PLAIN,
    TALLY_LENGTH,
    USED,
    WIDTH,
    latent_generator,
)
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.loops import as_kernel_array, compile_loop
from rarecore.util import clock
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError

# What `plain` names if a step compiles only with an ordinary generator
ALL_DRAWS = "every draw of the @compiled step"
# What extreme draws can make a sound model raise, such as an index past the end of a table
DOMAIN_ERRORS = (ArithmeticError, AssertionError, LookupError, ValueError)

# The kernel's own places in the tally, after the generator's
_ROW = TALLY_LENGTH  # The row that it has reached
_MOST_USED = TALLY_LENGTH + 1  # The most draws that any row has made


def has_compiled_step(event_spec: EventSpec) -> bool:
    """Return whether the process has functions, all of which are `@compiled`."""
    functions = _process_functions(event_spec).values()
    return bool(functions) and all(map(is_compiled, functions))


class CompiledDraws:
    """Steps a batch in one kernel, which its first call compiles or loads.

    Attributes:
        is_steered: Whether the step compiles with the latent generator, or None if not yet known.
        max_draws: A row that draws more than this in one step is given up.
        plain: The names of the draws that were made plainly so far.
    """

    def __init__(self, event_spec: EventSpec, is_steered: bool | None = None) -> None:
        self._event_spec = event_spec
        self._functions = _process_functions(event_spec)
        self._data = event_spec.stepped_process.compiled_data(
            event_spec.process_params, event_spec.dt
        )
        self._tally = np.zeros(_MOST_USED + 1, np.int64)
        self._loop: Compiled | None = None
        self._globals: tuple[FrozenGlobals, ...] = ()
        self.is_steered = is_steered
        self.max_draws = np.iinfo(np.int64).max
        self.plain: set[str] = set()

    @property
    def most_used(self) -> int:
        """The most draws that any row has made in one step."""
        return int(self._tally[_MOST_USED])

    def __call__(
        self, x: Floats, steps: Integers, z: Floats, rng: np.random.Generator, strict: bool
    ) -> Floats:
        """Return the next states. A row at fault is NaN, or raises `ModelError` if `strict`."""
        event_spec = self._event_spec
        tally = self._tally
        moved = np.empty(x.shape)
        arguments = (
            as_kernel_array(x, np.float64),
            as_kernel_array(steps, np.int64),
            as_kernel_array(z, np.float64),
            moved,
            np.empty((2, x.shape[1])),
            tally,
            strict,
            event_spec.dt,
            jit_rng.handle(rng),
            self._data,
        )
        frozen = tuple(map(refresh, self._functions.values()))
        if self._loop is None or frozen != self._globals:
            self._loop = self._compile(arguments, frozen)
            self._globals = frozen
        tally[_ROW] = 0
        tally[LIMIT] = self.max_draws
        tally[PLAIN] = 0
        while True:
            try:
                fault = self._loop(*arguments)
                break
            except (ModelError, *DOMAIN_ERRORS) as error:
                if strict and isinstance(error, IndexError):
                    raise event_spec.index_error(x.shape[1]) from error
                if strict:
                    raise
                moved[tally[_ROW]] = np.nan
                tally[_ROW] += 1
        if not self.is_steered:
            self.plain.add(ALL_DRAWS)
        elif bits := int(tally[PLAIN]):
            self.plain |= {name for index, name in enumerate(NAMES) if bits >> index & 1}
        if fault == Fault.NONE:
            return moved
        row = tally[_ROW]
        t = steps * event_spec.dt
        if fault == Fault.SHAPE:  # The batch functions name the one at fault.
            calls = BatchFunctions(event_spec)
            calls.check_coefficients(x[row:], t[row:])
            event_spec.stepped_process.batch_step(calls, x, t, event_spec.dt, rng)
            raise event_spec.varying_shape_error()
        if fault == Fault.OVERFLOW:
            raise event_spec.overflow_error(x[row], t[row])
        raise event_spec.nan_error(Fault(fault).name.lower(), x[row], t[row])

    def _compile(self, arguments: tuple[Any, ...], frozen: tuple[FrozenGlobals, ...]) -> Compiled:
        """Return the kernel for these arguments, with the latent generator if it can have that."""
        process = self._event_spec.stepped_process
        make_loop = functools.partial(
            _make_loop,
            process.compiled_step,
            tuple(self._functions.items()),
            process.compiled_dimension(arguments[0].shape[1]),
            tuple(map(numba.typeof, arguments)),
            frozen,
        )
        with clock.uncharged(), explaining_numba():
            loop = None if self.is_steered is False else make_loop(True)
            self.is_steered = loop is not None
            return loop or make_loop(False)


def _process_functions(event_spec: EventSpec) -> dict[str, Compiled]:
    """Return the functions that take a step, by role."""
    roles = event_spec.process.roles
    return {role: function for role, function in event_spec.functions.items() if role in roles}


_steered: Compiled = inlined(lambda ordinary, z, tally: latent_generator(ordinary, z, tally))
_unsteered: Compiled = inlined(lambda ordinary, z, tally: ordinary)


@functools.lru_cache(maxsize=128)
def _make_loop(
    compiled_step: Callable[[Mapping[str, Compiled], int], Compiled],
    roles: tuple[tuple[str, Compiled], ...],
    dimension: int,
    signature: tuple[Any, ...],
    frozen: tuple[FrozenGlobals, ...],
    is_steered: bool,
) -> Any:
    """Return the kernel, or None if `is_steered` and the step refuses the latent generator.

    The other arguments are those of the function of this name in `numba_propagator.py`.
    """
    functions = dict(roles)
    advance = Keyless(compiled_step(functions, dimension))
    generator_for = Keyless(_steered if is_steered else _unsteered)

    def loop(
        states: Floats,
        steps: Integers,
        z: Floats,
        moved: Floats,
        scratch: Floats,
        tally: Integers,
        strict: bool,
        dt: float,
        generator: tuple[int, int],
        process: Any,
    ) -> int:
        """Step the rows from `tally[_ROW]` on into `moved`. Return the fault that ended it."""
        ordinary = jit_rng.generator_of(generator)
        x = scratch_vector(scratch[0], dimension)
        spare = scratch_vector(scratch[1], dimension)
        data = borrow(process)
        latent = borrow(z)
        tally[WIDTH] = z.shape[1]
        for row in range(tally[_ROW], len(steps)):
            tally[_ROW] = row
            tally[USED] = 0
            for i in range(len(x)):
                x[i] = states[row, i]
            rng = generator_for(ordinary, latent[row], tally)
            fault = advance(x, spare, steps[row] * dt, dt, rng, data)
            if fault == Fault.SHAPE or (strict and fault != Fault.NONE):
                return fault.value
            tally[_MOST_USED] = max(tally[_MOST_USED], tally[USED])
            for i in range(len(x)):
                moved[row, i] = x[i] if fault == Fault.NONE else np.nan
        return Fault.NONE.value

    constants = (compiled_step.__qualname__, dimension, is_steered)
    try:
        return compile_loop(loop, functions, signature, constants)
    except (NumbaError, TypeError):  # A helper with a fixed signature may raise either.
        if is_steered:
            return None
        raise
