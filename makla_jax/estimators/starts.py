"""The two ways to say where pairs start: one start or a law, and a batch to draw from."""

from typing import Any

import jax
import numpy as np

from makla_jax.base.keys import Stream
from makla_jax.base.pytrees import Layout, Tree, take
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.starts import Initial, read_initial, split_state
from makla_jax.kernels.base import Kernel
from makla_jax.targets.target import Target


def read_starts(kernel: Kernel, initial: Any, starts: Tree) -> Initial:
    """The starting law that one of the two arguments gives. A `Target` may go with `starts`."""
    if starts is None:
        if initial is None:
            raise ValueError(
                "`initial` is needed with a kernel. Pass a position, a function from a key to one, "
                "or a `Target`; or a batch of positions as `starts`."
            )
        return read_initial(initial, "initial")
    if not (initial is None or isinstance(initial, Target)):
        raise ValueError(
            "Give `initial`, which is one start, or `starts`, which is a batch, but not both."
        )
    positions, velocities = split_state(starts)
    target = initial or getattr(kernel.logdensity_fn, "func", None)
    layout = Layout.of(positions, _count_batch_axes(positions, target), "starts")
    flat = layout.flatten(positions).reshape(-1, layout.dimension)
    batch = flat, None if velocities is None else np.reshape(velocities, (len(flat), -1))

    def draw(density: BatchedDensity, stream: Stream, count: int) -> Any:
        # With replacement, so that the two chains of a pair start independently.
        return take(batch, stream.child("picks").generator().integers(len(flat), size=count))

    return Initial(layout, True, draw, name="starts")


def _count_batch_axes(positions: Tree, target: Any) -> int:
    """One, unless the model shows how many there are."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(positions)]
    count, example = 1, getattr(target, "initial_position", None)
    if example is not None and not callable(example):
        own = [np.shape(leaf) for leaf in jax.tree.leaves(example)]
        count = len(shapes[0]) - len(own[0]) if shapes else 0
        is_alike = len(set(map(jax.tree.structure, (example, positions)))) == 1
        if not is_alike or count < 1 or [shape[count:] for shape in shapes] != own:
            raise ValueError(
                "`starts` must be a batch of the model's unconstrained positions, each with the "
                f"shapes {jax.tree.map(np.shape, example)}, but has "
                f"{jax.tree.map(np.shape, positions)}. Pass draws through `target.unconstrain`."
            )
    batches = {shape[:count] for shape in shapes}
    if len(batches) != 1 or () in batches or 0 in batches.pop():
        raise ValueError(
            "Every leaf of `starts` must be an array with the same number of starts, at least 1, "
            f"along its first axis, but the shapes are {shapes[:8]}. One start goes in `initial`."
        )
    return count
