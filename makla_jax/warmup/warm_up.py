"""The warm-up as a whole: look for modes, let chains settle, tune a kernel, and run a pilot."""

import dataclasses

import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.problems import Problem
from makla_jax.couplings.registry import couple
from makla_jax.engine.call import Monitor
from makla_jax.engine.chains import ChainRunner, recording_runner
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.pairs import PairRunner
from makla_jax.engine.residence import to_host
from makla_jax.estimators.bounds import Mixing
from makla_jax.estimators.frozen import ENOUGH_CHAINS
from makla_jax.io.registry import saved_as
from makla_jax.kernels.base import State
from makla_jax.kernels.kinetic import KineticLangevin, makla
from makla_jax.warmup.ensemble import MOST_CHAINS, Ensemble, count_chains, some_of
from makla_jax.warmup.geometry import initial_preconditioner
from makla_jax.warmup.maps.arrival import settle_or_approximate
from makla_jax.warmup.modes.choose import tune_for_modes
from makla_jax.warmup.modes.prior import Prior
from makla_jax.warmup.modes.search import Search, search, unexplored
from makla_jax.warmup.modes.seeds import FIRST_STEP, are_in_place, in_basin, seed_groups
from makla_jax.warmup.pilot import widen_pilot
from makla_jax.warmup.request import Request
from makla_jax.warmup.settle import MAX_WINDOWS, settle
from makla_jax.warmup.starts import find_starts, reuse_starts, with_starts_at, without_end
from makla_jax.warmup.step_size import FRICTION, LONGEST_STEP
from makla_jax.warmup.tune import try_out
from makla_jax.warmup.tuning import Tuning

# Fewer would leave the pilot too few pairs to foresee the slowest meetings.
_FEWEST_RETURNING_CHAINS = 32
# One preconditioner never settles over unlike modes. Each will have its own chains in any case.
_WINDOWS_AMONG_MODES = 24
_WINDOWS_WITHOUT_END = 16


@saved_as("warm_up")
@dataclasses.dataclass(frozen=True, eq=False)
class WarmUp:
    """All that the warm-up decides. It is plain data, which a checkpoint can hold.

    Attributes:
        tuning: The frozen kernel's settings.
        state: The warmed chains, from which all later chains pick their starts. They may be on
            an accelerator.
        pilot: Meeting times among those chains. They enter no bound.
        num_gradients: All that the warm-up spent, but for that pilot's.
        problems: Whatever it found that casts doubt on a bound.
        autocorrelation_time: Unused. Checkpoints of format 2 hold it.
    """

    tuning: Tuning
    state: State
    pilot: Mixing
    num_gradients: int
    problems: tuple[Problem, ...] = ()
    autocorrelation_time: float | None = None

    def for_checks(self, density: BatchedDensity, mixing: Mixing) -> State:
        """The chains, in NumPy. From an accelerator, a few of them and without velocities.

        All come if some may be in a light mode, or if unmet pairs need explaining.
        """
        needs_all = mixing.num_unmet or len(self.tuning.charts) > 1
        if density.executor.is_accelerator and not needs_all:
            return to_host(some_of(self.state._replace(velocity=None), ENOUGH_CHAINS))
        return to_host(self.state)


def warm_up(density: BatchedDensity, monitor: Monitor, stream: Stream, request: Request) -> WarmUp:
    """From cold starts to a frozen kernel. Nothing that it measures enters a bound."""
    spent_before, num_chains = density.num_gradients, count_chains(density)
    # Position Verlet keeps no gradient to tune with, and is rejected far out in the tails.
    integrator = request.integrator.replace("position", "velocity")
    preconditioner = initial_preconditioner(density.layout.dimension)
    kernel = makla(density.traced, 1.0, FRICTION, preconditioner, integrator)
    chains = recording_runner(density, monitor, kernel)
    _compile_ahead(chains, kernel, request.integrator)
    prior = Prior(density, stream.child("prior"), request.target)

    cold, earlier = None, request.warm_start
    if earlier is not None:
        # They only check and adjust what the earlier chains estimated.
        count = max(num_chains // 2, _FEWEST_RETURNING_CHAINS)
        cold = reuse_starts(density, stream.child("starts"), earlier.positions, count)
    if cold is None:
        count = max(MOST_CHAINS, num_chains)
        cold = find_starts(density, stream.child("starts"), request.initial, count)
        request = request._replace(warm_start=None)
    if improper := without_end(density, cold):
        # Chains would drift for ever, so a brief warm-up serves draws that only show the fault.
        brief = settle(chains, stream, kernel, cold.state, None, num_chains, _WINDOWS_WITHOUT_END)
        tuning, state, pilot = try_out(chains, stream, brief.freeze(integrator), brief.state, 1)
        pilot = dataclasses.replace(pilot, meeting_times=np.full(pilot.num_pairs, np.inf))
        num_gradients = density.num_gradients - spent_before - pilot.num_gradients
        return WarmUp(tuning, state, pilot, num_gradients, improper)
    monitor.progress.report("warm-up: scouts", 0, None)
    found = search(density, stream.child("search"), request, prior)

    settled = _first_ensemble(chains, stream.child("settle"), kernel, request, cold.state, found)
    groups = []
    if not found.is_plain:
        settled = to_host(settled)
        groups = seed_groups(density, stream.child("seeds"), found, settled)
    tuned, visited = tune_for_modes(chains, stream, kernel, settled, groups, request)
    tuned = tuned._replace(pilot=widen_pilot(chains, stream.child("more pairs"), *tuned, request))

    tuning = dataclasses.replace(
        tuned.tuning, num_scouts=found.num_scouts, num_basins=len(found.basins.tops)
    )
    num_gradients = density.num_gradients - spent_before - tuned.pilot.num_gradients
    problems = cold.problems + unexplored(found, visited)
    return WarmUp(tuning, tuned.state, tuned.pilot, num_gradients, problems)


def _first_ensemble(
    chains: ChainRunner,
    stream: Stream,
    kernel: KineticLangevin,
    request: Request,
    cold: State,
    found: Search,
) -> Ensemble:
    """Chains in the bulk of the target, from the nearest starts that are to be had."""
    density, step_size = chains.density, request.initial_step_size
    source, num_chains = stream.child("first states"), count_chains(density)
    if request.warm_start is not None:
        earlier, state = request.warm_start.tuning, cold
        preconditioner, step_size = earlier.preconditioner, step_size or earlier.step_size
        if are_in_place(found, state):
            return Ensemble(state, min(step_size, LONGEST_STEP), preconditioner, has_settled=True)
    elif found.is_plain:
        # From a scatter, chains would take far longer to arrive than the scouts did.
        state = in_basin(density, source, found.heavy[0], num_chains)
        preconditioner, step_size = found.heavy[0].preconditioner, step_size or FIRST_STEP
    else:
        state = with_starts_at(density, source, cold, found.at_walls)
        preconditioner = kernel.preconditioner
    first = kernel.replace(preconditioner=preconditioner)
    num_chains = min(num_chains, len(state.position))
    if len(found.heavy) <= 1 and request.reparameterize is not False:
        return settle_or_approximate(chains, stream, first, state, step_size, num_chains)
    max_windows = _WINDOWS_AMONG_MODES if len(found.heavy) > 1 else MAX_WINDOWS
    return settle(chains, stream, first, state, step_size, num_chains, max_windows)


def _compile_ahead(chains: ChainRunner, kernel: KineticLangevin, integrator: str) -> None:
    """Start all the compilations at once, so that they share the cores and overlap the warm-up."""
    density = chains.density
    positions = np.zeros((1, density.layout.dimension), density.layout.dtype)
    outputs = density.traced.evaluate.code.outputs
    state = State(positions, positions, *(np.zeros((1, *out.shape), out.dtype) for out in outputs))
    density.prepare()
    chains.prepare(kernel, state)
    kernel = kernel.replace(integrator=integrator)
    PairRunner(density, couple(kernel)).prepare(kernel.make_state(*state))
