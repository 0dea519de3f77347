"""The draws' way back to the model's own terms, and whether they fit in memory."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from makla_jax.base.memory import require_memory
from makla_jax.base.pytrees import Layout, Tree
from makla_jax.engine.executor import Executor
from makla_jax.engine.tracing import flat_example, trace
from makla_jax.targets.target import Target

# By default a call keeps no more draws in all than four times the effective size that it aims for,
# and no more than this many bytes. A user's own `thin` may need more draws for that size.
_DEFAULT_DRAWS, _DRAWS_WITH_GIVEN_THIN = 16_000, 128_000
_DEFAULT_BYTES = 1e9
_BYTES_OF_STATS = 40


class Sites:
    """The sites that a call keeps. Making it refuses a request that cannot fit in memory."""

    def __init__(
        self,
        target: Target,
        layout: Layout,
        sites: Sequence[str] | None,
        num_chains: int,
        num_draws: int | None,
    ) -> None:
        self.target, self.layout, self._num_chains = target, layout, num_chains
        self._names: list[str] = []
        self._transform = None
        self._bytes_per_draw = layout.dimension * layout.dtype.itemsize + _BYTES_OF_STATS
        if target.constrain is not None:
            wanted = _read_sites(sites)

            def chosen_sites(constrain: Any, flat: jax.Array) -> list[Any]:
                values = constrain(layout.unflatten(flat))
                if not isinstance(values, Mapping):
                    raise ValueError(
                        "A Target's `constrain` must return a dict from names to values, such as "
                        "{'scale': jnp.exp(position)}."
                    )
                self._names = _choose_sites(list(values), wanted)
                return [values[name] for name in self._names]

            self._transform = trace(chosen_sites, target.constrain, flat_example(layout))
            outputs = jax.tree.leaves(self._transform.code.outputs)
            self._bytes_per_draw += sum(out.size * out.dtype.itemsize for out in outputs)
        elif sites is not None:
            raise ValueError("`sites` needs a Target with named sites, as from_numpyro returns.")
        most_draws = num_draws or self.most_by_default()
        require_memory(
            num_chains * most_draws * self._bytes_per_draw,
            f"{most_draws:,} draws from each of {num_chains:,} chains",
            "Lower `num_chains` or `num_draws` (and raise `thin`), or keep fewer `sites`.",
        )

    def most_by_default(self, is_thin_given: bool = True) -> int:
        """The most draws of each chain that a call keeps unasked."""
        most = _DRAWS_WITH_GIVEN_THIN if is_thin_given else _DEFAULT_DRAWS
        in_all = min(most, _DEFAULT_BYTES / self._bytes_per_draw)
        return max(int(in_all / self._num_chains), 1)

    def prepare(self, executor: Executor) -> None:
        """Start compiling the transform."""
        if self._transform is not None:
            executor.prepare_apply(
                self._transform, np.zeros((1, self.layout.dimension), self.layout.dtype)
            )

    def constrain(self, executor: Executor, positions: np.ndarray) -> Tree:
        """Flat positions of (chain, draw, coordinate) as the user's draws."""
        if self._transform is None:
            return self.layout.unflatten(positions)
        values = executor.apply(self._transform, positions.reshape(-1, self.layout.dimension))
        values = jax.tree.map(
            lambda rows: rows.reshape(positions.shape[:2] + rows.shape[1:]), values
        )
        return dict(zip(self._names, values, strict=True))

    def none(self, num_chains: int) -> Tree:
        """No draws, in the form that `constrain` gives. It compiles nothing."""
        if self._transform is None:
            shape = (num_chains, 0, self.layout.dimension)
            return self.layout.unflatten(np.zeros(shape, self.layout.dtype))
        values = jax.tree.map(
            lambda out: np.zeros((num_chains, 0, *out.shape), out.dtype),
            self._transform.code.outputs,
        )
        return dict(zip(self._names, values, strict=True))


def _read_sites(sites: Any) -> list[Any] | None:
    if sites is None:
        return None
    return list(sites) if isinstance(sites, Iterable) and not isinstance(sites, str) else [sites]


def _choose_sites(names: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        return names
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"`sites` must be some of the model's sites {names}, not {list(wanted)}.")
    return [names[names.index(name)] for name in dict.fromkeys(wanted)]
