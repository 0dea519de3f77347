"""What one abstract run shows of a NumPyro model. Importing this module imports NumPyro."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers
from numpyro.infer import util

from makla_jax.base.checks import is_traced
from makla_jax.interop import sites
from makla_jax.interop.arguments import BoundModel, ModelError
from makla_jax.interop.numpyro import runs
from makla_jax.interop.numpyro.runs import HANDLER_LOCK, Deterministic, Site, Trace
from makla_jax.interop.numpyro.supports import MASK_REMEDY, find_outside
from makla_jax.interop.sites import Position
from makla_jax.interop.spheres import onto_circle

Shape = tuple[int, ...]


@dataclasses.dataclass(eq=False)
class Outline:
    """The sites of a model, by kind.

    Attributes:
        shapes: Each continuous latent site's shape, in the model's terms.
        free_shapes: Its shape in a position. An angle has a last axis more, of length 2.
        angles: The latent sites that are angles, and the name under which the user knows each.
        discrete: The shapes and dtypes of the discrete latent sites, which are summed out.
        parents: For each site that depends on discrete latent sites, their names.
        plates: The names of each sample site's plates.
        plate_depth: The number of axes that the plates use.
        dims: The names of the axes of each site that lies in a plate.
        observed: Each observed site's value, which is `None` if the model computes it.
        masked: The observed sites that have a mask or a scale.
        unchecked: The observed sites whose support can be checked only at run time.
        improper: The latent sites whose prior is flat or masked, and so does not integrate to 1.
        gradient_error: Why the density has no gradient, if it calls outside JAX.
    """

    shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    free_shapes: dict[str, Shape] = dataclasses.field(default_factory=dict)
    angles: dict[str, str] = dataclasses.field(default_factory=dict)
    discrete: dict[str, jax.ShapeDtypeStruct] = dataclasses.field(default_factory=dict)
    parents: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    plates: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    plate_depth: int = 0
    dims: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    observed: dict[str, np.ndarray | None] = dataclasses.field(default_factory=dict)
    masked: list[str] = dataclasses.field(default_factory=list)
    unchecked: list[str] = dataclasses.field(default_factory=list)
    improper: list[str] = dataclasses.field(default_factory=list)
    gradient_error: str = ""

    def origin(self) -> Position:
        dtype = jax.dtypes.canonicalize_dtype(float)
        return {name: np.zeros(shape, dtype) for name, shape in self.free_shapes.items()}

    def split_angles(self, position: Position) -> tuple[Position, Position, jax.Array | float]:
        """NumPyro's own unconstrained values, the angles, and the angles' term of the density.

        An angle that is given in NumPyro's own terms, as under its driver, is left to NumPyro.
        """
        free, angles, term = dict(position), {}, 0.0
        for name in self.angles:
            if jnp.shape(position[name]) == self.free_shapes[name]:
                angles[name], radial = onto_circle(free.pop(name))
                term = term + radial  # type: ignore[assignment]
        return free, angles, term

    def trace_at(
        self, model: BoundModel, position: Position, given: Position | None = None
    ) -> Trace:
        """A run at `position`, but for the sites whose values are `given` in the model's terms."""
        free, angles, _ = self.split_angles(position)
        free = {name: x for name, x in free.items() if name not in (given or {})}
        placed = handlers.substitute(Deterministic(model), substitute_fn=runs.lowest_label)
        placed = handlers.substitute(placed, data={**angles, **(given or {})})
        with HANDLER_LOCK, handlers.trace() as trace:
            util.constrain_fn(placed, (), {}, free)
        return trace


def read_outline(model: BoundModel) -> Outline:
    outline = Outline()

    def run() -> None:
        placed = handlers.substitute(Deterministic(model), substitute_fn=_at_origin)
        trace = handlers.trace(placed).get_trace()
        for name, site in runs.observed_sites(trace).items():
            _read_observed(outline, name, site)
        for name, site in trace.items():
            if site["type"] == "sample":
                # Data in a form that JAX does not take may fail only here.
                site["fn"].log_prob(site["value"])
                frames = [frame for frame in site["cond_indep_stack"] if frame.dim is not None]
                outline.plates[name] = {frame.name for frame in frames}
                outline.plate_depth = max([outline.plate_depth, *(-f.dim for f in frames)])
            if runs.is_latent(site):
                _read_latent(outline, name, trace)
            if site["type"] in ("sample", "deterministic") and (axes := _axis_names(site)):
                outline.dims[name] = axes

    try:
        with HANDLER_LOCK:
            jax.eval_shape(run)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            "The model gives a latent value to NumPy, or indexes a NumPy array by one. Use "
            "`jax.numpy` there, and convert that array with `jnp.asarray`."
        )
        raise
    if outline.discrete and not outline.shapes:
        raise ModelError(
            f"The model has only discrete latent variables ({sites.quoted(outline.discrete)}), and "
            "MAKLA moves by gradients. NumPyro's `infer_discrete` draws them exactly."
        )
    if not outline.shapes:
        raise sites.no_latent_error()
    if outline.discrete:
        outline.parents = _find_parents(outline, model)
    return outline


def _read_observed(outline: Outline, name: str, site: Site) -> None:
    value = site["value"]
    if isinstance(value, list):
        raise TypeError(f"the site {name!r} observes a list that is no array of numbers")
    is_outside = find_outside(site)
    if is_traced(is_outside):
        outline.unchecked.append(name)
    elif np.any(is_outside):
        raise ModelError(sites.outside_support(name, is_outside, MASK_REMEDY))
    outline.observed[name] = None if is_traced(value) else np.asarray(value)
    if runs.is_masked(site["fn"]) or site["scale"] is not None:
        outline.masked.append(name)


def _read_latent(outline: Outline, name: str, trace: Trace) -> None:
    site = trace[name]
    shape, support = jnp.shape(site["value"]), site["fn"].support
    if runs.is_discrete(site):
        outline.discrete[name] = jax.ShapeDtypeStruct(shape, jnp.result_type(site["value"]))
        return
    outline.shapes[name] = shape
    outline.free_shapes[name] = tuple(dist.biject_to(support).inverse_shape(shape))
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    # `CircularReparam` turns an angle into a flat site on the whole line, and a factor.
    stem = name.removesuffix("_unwrapped")
    is_flat = isinstance(runs.unwrapped(site["fn"]), dist.ImproperUniform)
    is_unwrapped = is_flat and stem != name and {stem, f"{stem}_factor"} <= trace.keys()
    if is_unwrapped or isinstance(support, type(dist.constraints.circular)):
        outline.angles[name] = stem if is_unwrapped else name
        outline.free_shapes[name] = (*shape, 2)
    # `obs_mask` masks the latent values that it does not use, and they get a normal density.
    is_masked = runs.is_masked(site["fn"]) and not name.endswith("_unobserved")
    if (is_flat or is_masked) and not is_unwrapped:
        outline.improper.append(name)


def _at_origin(site: Site) -> jax.Array | None:
    """A latent site's value when its unconstrained value is zero. It needs no sampler."""
    if not runs.is_latent(site):
        return None
    name, fn = site["name"], site["fn"]
    if isinstance(runs.unwrapped(fn), dist.Delta):
        raise ModelError(
            f"The latent site {name!r} has a Delta distribution, which has no density. "
            "Record its value with `numpyro.deterministic`."
        )
    if runs.is_discrete(site):
        if not fn.has_enumerate_support or site["infer"].get("enumerate", "parallel") != "parallel":
            raise sites.discrete_error(
                [name],
                'with `infer={"enumerate": "parallel"}`, which needs finitely many values, and '
                "plates in place of `to_event`",
            )
        return runs.lowest_label(site)
    try:
        transform = dist.biject_to(fn.support)
    except NotImplementedError as error:
        raise ModelError(
            f"NumPyro cannot map the support of {name!r}, {fn.support}, to real vectors. "
            "Write the site in other terms, with `numpyro.handlers.reparam` for example."
        ) from error
    return transform(jnp.zeros(transform.inverse_shape(runs.value_shape(site))))


def _find_parents(outline: Outline, model: BoundModel) -> dict[str, set[str]]:
    """The discrete sites that each site's log probability, or deterministic value, is made from."""

    def outputs(labels: Position, position: Position) -> dict[tuple[str, bool], jax.Array]:
        found = {}
        for name, site in outline.trace_at(model, position, labels).items():
            if site["type"] == "sample":
                found[name, False] = site["fn"].log_prob(site["value"])
            if site["type"] == "deterministic" or name in position:
                found[name, name in position] = site["value"]
        return found

    closed, shapes = jax.make_jaxpr(outputs, return_shape=True)(outline.discrete, outline.origin())
    keys = [path[0].key for path, _ in jax.tree.leaves_with_path(shapes)]
    parents: dict[str, set[str]] = {}
    for key in dict.fromkeys(keys):
        _, is_used = dce_jaxpr(closed.jaxpr, [other == key for other in keys])
        # Some versions of JAX list the constants before the arguments.
        is_used = is_used[-len(outline.discrete) - len(outline.shapes) :]
        used = {name for name, flag in zip(sorted(outline.discrete), is_used, strict=False) if flag}
        name, is_latent_value = key
        if used and is_latent_value:
            raise ModelError(
                f"The support of {name!r} depends on the discrete {sites.quoted(sorted(used))}, "
                "which then cannot be summed out. Sample it on a fixed support, and rescale it."
            )
        if used:
            parents[name] = used
    return parents


def _axis_names(site: Site) -> list[str] | None:
    """A name for each axis of a site: its plate's, or else the one that ArviZ would make up."""
    frames = site.get("cond_indep_stack") or []
    # ArviZ's own converter reads the names of a site's event axes here.
    event_names = list(site.get("infer", {}).get("event_dims", []))
    if not (frames or event_names) or not hasattr(site["value"], "shape"):
        return None
    shape = site["value"].shape
    if site["type"] == "sample":
        batch_ndim = len(shape) - site["fn"].event_dim
    elif frames and len(shape) == -min(frame.dim for frame in frames):
        batch_ndim = len(shape)
    else:
        return None  # Nothing says which axes of this deterministic site are the plates'.
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    if 0 < len(event_names) <= len(shape):
        names[-len(event_names) :] = event_names
    for frame in frames:
        axis = batch_ndim + frame.dim
        if axis >= 0 and shape[axis] == frame.size:
            names[axis] = frame.name
    return names
