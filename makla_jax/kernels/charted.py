"""MAKLA in the coordinates of one or several charts, with its states in the user's own.

With several charts, each has a region: the points at which its claim is the highest. So a chain's
mode is a function of its position, and its state is the ordinary one. This is the sampler of Pompe,
Holmes and Łatuszyński (arXiv 1812.02609) with responsibilities of 0 or 1.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.pytrees import Layout, array_module, pytree_dataclass, select, static, take
from makla_jax.base.types import Array, LogDensity, Tree
from makla_jax.kernels.base import DIVERGENCE_THRESHOLD, Info, Landing, State, metropolis_filter
from makla_jax.kernels.charts import Chart, limit_force, locate
from makla_jax.kernels.density import DifferentiatedDensity, Evaluate, evaluator
from makla_jax.kernels.integrators import energy_change
from makla_jax.kernels.kinetic import KineticLangevin
from makla_jax.kernels.preconditioners import Preconditioner


class Placed(NamedTuple):
    """A `State`, and what it is in its chart. That follows from the rest, and is kept to save work.

    `mode` is `None` if there is only one chart.
    """

    position: Tree
    velocity: Any
    logdensity: Any
    logdensity_grad: Any
    mode: Any
    whitened: Any
    log_det: Any
    force: Any


@pytree_dataclass
class ChartedLangevin(KineticLangevin):
    """Kinetic Langevin steps in z, where x = chart.forward(preconditioner.color(z)).

    A state holds x with the user's log density and gradient, so nothing outside the kernel needs
    to know of the charts, and any charts leave the target exact. With several, a step may not leave
    its chart's region, and a jump that keeps z and v follows it. `Info` describes the step alone.

    Attributes:
        charts: One chart, or several that are stacked along a first axis.
    """

    charts: Chart = dataclasses.field(kw_only=True)

    @property
    def has_jumps(self) -> bool:
        return np.ndim(self.charts.log_weight) > 0

    @property
    def num_uniforms(self) -> int:
        return 3 if self.has_jumps else 1

    @property
    def gradients_per_step(self) -> int:
        return 2 if self.has_jumps else 1

    def expand(self, state: Any) -> Any:
        if isinstance(state, Placed):
            return state
        flat = state.position
        if np.ndim(state.logdensity) == 0:
            flat = jnp.asarray(Layout.of(flat).flatten(flat))
        mode = self.locate(flat)
        return Placed._make((*state, mode, *self._pull_back(mode, flat, state.logdensity_grad)))

    def contract(self, state: Any) -> State:
        return State(*state[: len(State._fields)])

    def force(self, state: Any) -> Array:
        return state.force

    def drifted(self, evaluate: Evaluate, start: Any, displacement: Array) -> Any:
        return self._visit(evaluate, start.mode, start.whitened + displacement)

    def propose(self, evaluate: Evaluate, start: Any) -> Any:
        if self.has_exact_shift:
            return super().propose(evaluate, start)
        inner = self._inner_kernel(start)
        moved = inner.propose(inner.logdensity_fn.value_and_grad, self._inner_state(start))
        position = self._forward(None, moved.position)
        whitened, log_det, force = self._pull_back(None, position, None)
        logdensity = moved.logdensity - log_det
        return Placed(position, moved.velocity, logdensity, None, None, whitened, log_det, force)

    def judge(self, start: Any, proposal: Any, uniform: Array) -> Info:
        xp = array_module(proposal.position)
        error = energy_change(start, proposal) + (start.log_det - proposal.log_det)
        # Far down a neck a map may underflow, and a chain that went there could never leave.
        error = xp.where(xp.isfinite(proposal.whitened).all(axis=-1), error, np.inf)
        if not self.has_jumps:
            return metropolis_filter(error, uniform, self.has_filter)
        info, is_inside = metropolis_filter(error, uniform[0]), proposal.mode == start.mode
        # A step that lands on another mode's steep flank has a vast energy error, but is no fault.
        fall = start.logdensity - proposal.logdensity
        is_harmless = ~is_inside & (fall < DIVERGENCE_THRESHOLD) & xp.isfinite(error)
        return info._replace(
            is_divergent=info.is_divergent & ~is_harmless,
            is_accepted=info.is_accepted & is_inside,
            acceptance_rate=info.acceptance_rate * is_inside,
        )

    def jump(self, evaluate: Evaluate, start: Any, uniform: Array) -> Any:
        """Propose the same whitened point in a mode that is drawn by its weight."""
        if not self.has_jumps:
            return start
        xp = array_module(start.position)
        log_weights = xp.asarray(self.charts.log_weight, start.position.dtype)
        totals = xp.cumsum(xp.exp(log_weights - log_weights.max()))
        other = (uniform[1][..., None] * totals[-1] > totals).sum(axis=-1)
        proposal = self._visit(evaluate, other, start.whitened)._replace(velocity=start.velocity)
        log_ratio = (proposal.logdensity - start.logdensity) + (proposal.log_det - start.log_det)
        log_ratio += log_weights[start.mode] - log_weights[other]
        # No Langevin move could leave a point whose gradient is not finite, or come to it.
        is_usable = xp.isfinite(log_ratio) & xp.isfinite(proposal.force).all(axis=-1)
        is_elsewhere = (other != start.mode) & (proposal.mode == other)
        return select(is_elsewhere & is_usable & (xp.log(uniform[2]) <= log_ratio), proposal, start)

    def gap(self, first: State, second: State) -> tuple[Array, Array]:
        # Chains in two modes are steered to the same z, so that one jump can bring them together.
        zeta = self.expand(first).whitened - self.expand(second).whitened
        return zeta, first.velocity - second.velocity

    def force_gap(self, first: State, second: State) -> Array:
        return self.expand(first).force - self.expand(second).force

    def can_land(self, first: State, second: State) -> Any:
        return self.expand(first).mode == self.expand(second).mode

    def land(self, first: State, second: State, normal: jax.Array, auxiliary: jax.Array) -> Landing:
        left, right = map(self._inner_state, (first, second))
        return self._inner_kernel(first).land(left, right, normal, auxiliary)

    def whiten_positions(self, positions: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._pull_back(self.locate(positions), positions, None)[0]

    def locate(self, position: Array) -> Any:
        """The index of the chart in whose region a flat position lies."""
        if not self.has_jumps:
            return None
        if isinstance(position, np.ndarray):
            return locate(self._unstacked, position)
        return jnp.argmax(jax.vmap(Chart.claim, (0, None))(self._cast(position.dtype), position))

    def _visit(self, evaluate: Evaluate, mode: Any, whitened: Array) -> Placed:
        """Evaluate a point of one chart. The result's `mode` is where it turns out to lie."""
        position = self._forward(mode, whitened)
        logdensity, gradient = evaluate(position)
        pulled = self._pull_back(mode, position, gradient)
        return Placed(position, None, logdensity, gradient, self.locate(position), *pulled)

    def _forward(self, mode: Any, whitened: Array) -> Any:
        return self._in_chart(mode, Chart.forward, self.preconditioner.color(whitened))

    def _pull_back(self, mode: Any, position: Array, gradient: Any) -> tuple[Any, Any, Any]:
        """z, the log determinant, and the force of a kick."""

        def pull_back(chart: Chart, position: Array, gradient: Array) -> Any:
            inner, log_det, gradient = chart.pull_back(position, gradient)
            whitened = self.preconditioner.whiten(inner)
            force = self.preconditioner.whiten_gradient(gradient)
            if chart.map is not None:
                force = limit_force(whitened, force, chart.force_limit)
            return whitened, log_det, force

        if gradient is None:
            gradient = array_module(position).zeros_like(position)
        return self._in_chart(mode, pull_back, position, gradient)

    def _in_chart(self, mode: Any, fn: Callable[..., Any], *arrays: Array) -> Any:
        """`fn(chart, *arrays)` with each chain's own chart."""
        if not isinstance(arrays[0], np.ndarray):
            charts = self._cast(arrays[0].dtype)
            return fn(charts if mode is None else take(charts, mode), *arrays)
        if mode is None:
            return fn(self.charts, *arrays)
        parts = [fn(self._unstacked[each], *take(arrays, mode == each)) for each in np.unique(mode)]
        places = np.argsort(np.argsort(mode, kind="stable"))
        return jax.tree.map(lambda *rows: np.concatenate(rows)[places], *parts)

    @functools.cached_property
    def _unstacked(self) -> list[Chart]:
        stacked = jax.tree.map(np.asarray, self.charts)
        return [take(stacked, index) for index in np.flatnonzero(stacked.log_weight > -np.inf)]

    def _cast(self, dtype: np.dtype) -> Chart:
        def cast(leaf: Array) -> jax.Array:
            is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, dtype if is_real else None)

        return jax.tree.map(cast, self.charts)

    # Position Verlet evaluates the model between two states, so it works on the density of z.

    def _inner_state(self, state: State) -> State:
        placed = self.expand(state)
        return State(placed.whitened, state.velocity, state.logdensity + placed.log_det, None)

    def _inner_kernel(self, state: State) -> KineticLangevin:
        layout = Layout.of(state.position)
        density = _DensityInChart(
            self.logdensity_fn, self._cast(layout.dtype), self.preconditioner, layout
        )
        return KineticLangevin(
            density, self.step_size, Preconditioner(), self.friction, self.integrator, True
        )


@pytree_dataclass
class _DensityInChart(DifferentiatedDensity):
    logdensity_fn: LogDensity
    chart: Chart
    preconditioner: Preconditioner
    layout: Layout = static()

    def value_and_grad(self, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        position = jnp.asarray(self.chart.forward(self.preconditioner.color(flat)))
        logdensity, gradient = evaluator(self.logdensity_fn, self.layout)(position)
        _, log_det, pulled = self.chart.pull_back(position, gradient)
        return logdensity + log_det, self.preconditioner.whiten_gradient(pulled)


def in_charts(kernel: KineticLangevin, charts: Chart) -> ChartedLangevin:
    """`kernel`, with its step size and preconditioner now taken to apply inside the charts."""
    names = (field.name for field in dataclasses.fields(KineticLangevin))
    return ChartedLangevin(**{name: getattr(kernel, name) for name in names}, charts=charts)
