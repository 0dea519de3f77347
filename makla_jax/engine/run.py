"""`run_chains`: many independent chains from given starts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from makla_jax.base.checks import check_count, warn
from makla_jax.base.keys import Stream
from makla_jax.base.memory import require_memory
from makla_jax.base.pytrees import Layout, Tree
from makla_jax.base.types import Devices, KeyLike, PathLike
from makla_jax.couplings.registry import check_kernel
from makla_jax.engine.call import Call
from makla_jax.engine.chains import ChainRunner
from makla_jax.engine.density import BatchedDensity, describe_kernel, require_room_for_chains
from makla_jax.engine.outside import NUM_PILOT_STARTS, fit_outside
from makla_jax.engine.precision import in_model_precision
from makla_jax.engine.starts import make_states, split_state
from makla_jax.kernels.base import Kernel, State
from makla_jax.kernels.outside import Outside


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """What `run_chains` returns.

    Attributes:
        state: The chains' last states, with chains along the first axis.
        draws: The kept positions, as NumPy arrays of shape (chain, draw, ...).
        acceptance_rate: Each chain's mean probability of acceptance.
        num_divergent: Each chain's count of divergent steps.
        num_non_finite: Of those, the ones whose energy was not finite. All were rejected.
        num_steps: The steps that each chain took.
        is_partial: Whether Ctrl-C stopped the run early.
    """

    state: State
    draws: Tree
    acceptance_rate: np.ndarray
    num_divergent: np.ndarray
    num_non_finite: np.ndarray
    num_steps: int
    is_partial: bool


@in_model_precision
def run_chains(
    rng_key: KeyLike,
    kernel: Kernel,
    initial_positions: Tree,
    num_steps: int,
    thin: int | None = 1,
    *,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
) -> Run:
    """Run independent chains. A chain's noise depends only on the key, its index and the step.

    Args:
        rng_key: A JAX key or an integer seed.
        kernel: From `makla`, `ukla`, `mala`, `hmc`, `random_walk` or `outside_kernel`.
        initial_positions: Positions, or states, with chains along the first axis of every leaf.
            An array of shape (200, 2) is 200 chains, as it is 200 `starts` to `estimate_mixing`.
        num_steps: The steps of each chain.
        thin: Keep the position after every `thin` steps. `None` keeps only the last state.
        devices: The devices over which to shard the chains, or their number. By default, one.
        progress: Whether to show a progress bar. By default, on long work in a terminal or
            notebook.
        checkpoint: A file in which to save progress. If it exists, the run resumes from it.
        checkpoint_every: The seconds between saves.

    Examples:
        >>> import jax.numpy as jnp, makla_jax as mj
        >>> kernel = mj.makla(lambda x: -jnp.sum(x**2) / 2, step_size=0.5, friction=1.0)
        >>> mj.run_chains(0, kernel, jnp.zeros((8, 3)), num_steps=100, thin=10).draws.shape
        (8, 10, 3)
    """
    stream = Stream.from_key(rng_key).child("run_chains")
    check_kernel(kernel)
    num_steps = check_count("num_steps", num_steps)
    thin = None if thin is None else check_count("thin", thin)
    positions, velocities = split_state(initial_positions)
    num_chains = _count_chains(positions)
    layout = Layout.of(positions, batch_ndim=1, name="initial_positions")
    require_room_for_chains(layout, num_chains, "the number of initial_positions")
    num_draws = num_steps // thin if thin else 0
    require_memory(
        num_chains * num_draws * layout.dimension * layout.dtype.itemsize,
        f"{num_draws:,} draws from each of {num_chains:,} chains",
        "Raise `thin`, or set it to None to keep only the last state.",
    )
    flat = layout.flatten(positions)
    # A draw at the last step alone is the last state, so the steps need not record it.
    fields = ("position",) if num_draws and thin != num_steps else ()
    density = BatchedDensity(kernel.logdensity_fn, layout, num_chains, devices)
    with density, Call(progress) as call:
        described = describe_kernel(kernel)
        if isinstance(kernel, Outside):
            # An unusable start is named here, since the fit would fail on it less clearly.
            make_states(density, kernel, stream, flat, velocities, "initial_positions")
            fitted = fit_outside(density, stream.child("move"), kernel, flat[:NUM_PILOT_STARTS])
            kernel, described = fitted.kernel, fitted.describe()
        settings = {
            "kernel": described,
            "initial_positions": (flat, velocities),
            "num_steps": num_steps,
            "thin": thin,
        }
        call.checkpoint.open(checkpoint, checkpoint_every, density, stream, settings)
        state = make_states(density, kernel, stream, flat, velocities, "initial_positions")
        run = ChainRunner(density, call, fields).run(
            stream, kernel, state, num_steps, phase="sampling", thin=thin, keep=fields
        )
    if call.is_interrupted:
        warn(f"Interrupted after {run.num_steps:,} of {num_steps:,} steps: the run is partial.")
    last = run.state.position[:, None][:, : int(thin == run.num_steps)]
    draws = run.trace.position if fields else last.copy()
    state = run.state._replace(position=layout.unflatten(run.state.position))
    return Run(
        jax.tree.map(jnp.asarray, state),
        layout.unflatten(draws),
        run.counts.acceptance_rate / max(run.num_steps, 1),
        run.counts.num_divergent.astype(np.int64),
        run.counts.num_non_finite.astype(np.int64),
        run.num_steps,
        call.is_interrupted,
    )


def _count_chains(positions: Tree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(positions)]
    counts = {shape[0] if shape else 0 for shape in shapes}
    if len(counts) != 1 or 0 in counts:
        raise ValueError(
            "Every leaf of `initial_positions` must be an array with the same number of chains, "
            f"at least 1, along its first axis, but the shapes are {shapes[:8]}."
        )
    return counts.pop()
