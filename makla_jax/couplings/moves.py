"""Moves that turn one standard normal vector into another, and may land a pair."""

from typing import Any

import jax
import jax.numpy as jnp

from makla_jax.base.pytrees import array_module, select
from makla_jax.base.types import Tree
from makla_jax.couplings.base import Choice, Pair
from makla_jax.kernels.base import Kernel, Landing

# A solve's error exceeds its last change, by 1 / (1 - its rate of contraction).
_RETURN_SLACK = 100


def shift_or_reflect(
    normal: jax.Array, shift: jax.Array, uniform: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The reflection-maximal coupling: `normal + shift` as often as can be, else its mirror image.

    Returns the new normals, and whether they are the shifted ones.
    """
    energy = jnp.sum(shift * shift)
    multiple, is_shifted = shift_multiple(jnp.sum(normal * shift), energy, uniform)
    # A shift that overflows gives no direction, and then the chains share their noise.
    is_usable = jnp.isfinite(energy)
    return jnp.where(is_usable, normal + multiple * shift, normal), is_usable & is_shifted


def shift_multiple(overlap: Any, energy: Any, uniform: Any) -> tuple[Any, Any]:
    """The c for which a + cδ is that coupling, from ⟨a, δ⟩ and |δ|²; and whether it shifts."""
    xp = array_module(overlap, energy, uniform)
    is_shifted = xp.log(uniform) <= -overlap - energy / 2
    return xp.where(is_shifted, 1, -2 * overlap / energy), is_shifted


def try_landing(
    kernel: Kernel, pair: Pair, normal: jax.Array, auxiliary: jax.Array, uniforms: jax.Array
) -> Choice:
    """A Metropolis move on the noise that proposes `kernel.land` or, half the time, its inverse."""
    is_forward = uniforms[0] < 0.5
    states = select(is_forward, (pair.first, pair.second), (pair.second, pair.first))

    def land_and_swap(carry: Tree, _: None) -> tuple[Any, Landing]:
        (source, destination), noise = carry
        landing = kernel.land(source, destination, *noise)
        return ((destination, source), (landing.normal, landing.auxiliary)), landing

    # There and back: the move is reversible only where the inverse finds its way home.
    _, trips = jax.lax.scan(land_and_swap, (states, (normal, auxiliary)), length=2)
    missed_by = jnp.maximum(
        jnp.max(jnp.abs(trips.normal[1] - normal)), jnp.max(jnp.abs(trips.auxiliary[1] - auxiliary))
    )
    is_solved = trips.has_converged.all() & (missed_by <= _RETURN_SLACK * trips.tolerance.max())
    log_ratio = _log_ratio(trips.normal[0], normal) + _log_ratio(trips.auxiliary[0], auxiliary)
    is_taken = is_solved & (jnp.log(uniforms[1]) <= log_ratio)
    return Choice(
        normal,
        jnp.where(is_taken, trips.normal[0], normal),
        is_landed=is_taken & is_forward,
        memory=pair.memory,
        has_failed_solve=~is_solved,
        num_extra_gradients=trips.num_gradients.sum(dtype=jnp.int32),
    )


def _log_ratio(new: jax.Array, old: jax.Array) -> jax.Array:
    """log φ(new) - log φ(old)."""
    return jnp.sum((old - new) * (old + new)) / 2
