"""What the compiled propagators share: compiling their loop, calling it, and reporting its faults.

Compiled code cannot format a message, so a loop returns a `Fault`, and Python raises the error.
"""

import abc
import math
from typing import Any, ClassVar

import numba
import numpy as np

from rarecore.jit import rng as jit_rng
from rarecore.jit.compiling import explaining_numba
from rarecore.jit.frozen_globals import FrozenGlobals, refresh
from rarecore.paths.processes.base import Compiled
from rarecore.paths.processes.numba_steps import Fault
from rarecore.paths.processes.numba_values import WrongShapeError
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.loops import as_kernel_array
from rarecore.paths.simulation.numpy_propagator import BatchPropagator
from rarecore.paths.simulation.particles import Copies, Particles, Propagated, StageSpec
from rarecore.util import clock
from rarecore.util.errors import ModelError


class KernelPropagator(abc.ABC):
    """A `Propagator` for a model whose functions are all `@compiled`. Its first call compiles.

    Args:
        event_spec: The event.
        settings: All of the loop's `settings` but the threshold, which a stage may replace.
        process_data: The numbers of the process, as the loop takes them.
    """

    is_sequential = True
    _numpy_kind: ClassVar[type[BatchPropagator]]  # The one that follows the same rules

    def __init__(
        self, event_spec: EventSpec, settings: tuple[Any, ...], process_data: tuple[Any, ...]
    ) -> None:
        self._event_spec = event_spec
        self._fixed_settings = settings
        self._process_data = process_data
        self._functions = tuple(event_spec.functions.values())
        self._loop: Compiled | None = None
        self._globals: tuple[FrozenGlobals, ...] = ()  # What the functions in that loop hold

    def __call__(
        self, particles: Particles, spec: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        """Simulate each particle until `spec` stops it, or it hits the event or dies."""
        event_spec = self._event_spec
        threshold = event_spec.threshold if spec.threshold is None else spec.threshold
        if isinstance(particles, Copies):
            originals, rows = particles.originals, particles.rows
        else:
            originals, rows = particles, np.arange(len(particles))
        dimension = originals.states.shape[1]
        moved = originals.empty_like(len(rows))
        peaks = np.empty(len(moved))
        arguments = (
            tuple(map(as_kernel_array, originals.columns)),
            as_kernel_array(rows),
            moved.columns,
            peaks,
            *self._stage_arguments(spec, dimension),
            jit_rng.handle(rng),
            (float(threshold), *self._fixed_settings),
            self._process_data,
            event_spec.event_params,
            event_spec.importance_params,
        )
        frozen = tuple(map(refresh, self._functions))
        if self._loop is None or frozen != self._globals:
            signature = tuple(map(numba.typeof, arguments))
            with clock.uncharged(), explaining_numba():  # Compiling does not count as CPU time.
                self._loop = self._compile(signature, dimension, frozen)
            self._globals = frozen
        try:
            fault, row, evaluations = self._loop(*arguments)
        except WrongShapeError:
            fault = Fault.SHAPE
        except IndexError as error:
            raise event_spec.index_error(dimension) from error
        if fault == Fault.SHAPE:
            # The NumPy propagator checks each function's shape, and names the one at fault.
            self._numpy_kind(event_spec)(particles[:1], StageSpec(math.inf, "model"), rng)
            raise event_spec.varying_shape_error()
        if fault == Fault.STOPPED_AT_START:
            raise event_spec.stopped_at_start_error(moved.states[row])
        if fault != Fault.NONE:
            raise self._error(Fault(fault), moved[row : row + 1])
        return Propagated(moved, peaks, evaluations)

    @abc.abstractmethod
    def _stage_arguments(self, spec: StageSpec, dimension: int) -> tuple[Any, ...]:
        """Return the loop's scratch space, and its arguments that say where a particle stops."""

    @abc.abstractmethod
    def _compile(
        self, signature: tuple[Any, ...], dimension: int, frozen: tuple[FrozenGlobals, ...]
    ) -> Compiled:
        """Return the loop for arguments of these types."""

    @abc.abstractmethod
    def _error(self, fault: Fault, particle: Any) -> ModelError:
        """Return the error for a fault that the loop met at this one particle."""
