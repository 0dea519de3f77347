"""Results for ArviZ: an `InferenceData` in 0.x, and a `DataTree` in 1.x."""

import datetime
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from makla_jax.base.memory import require_memory
from makla_jax.base.optional import require
from makla_jax.base.pytrees import Layout
from makla_jax.base.version import __version__
from makla_jax.engine.executor import Executor
from makla_jax.engine.precision import in_model_precision
from makla_jax.engine.tracing import trace_on_positions
from makla_jax.report.fields import ResultFields
from makla_jax.report.labels import as_coordinate
from makla_jax.report.names import (
    as_labels,
    axis_labels,
    label_text,
    named_leaves,
    site_axes,
    unused,
)
from makla_jax.report.summary import bound_sentence

_STAT_NAMES = {"logdensity": "lp", "is_divergent": "diverging"}
_SAMPLE_AXES = ("chain", "draw")


def to_arviz(result: ResultFields, log_likelihood: bool) -> Any:
    """See `Result.to_arviz`."""
    arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    is_tree = int(arviz.__version__.partition(".")[0]) >= 1
    shape = (result.num_chains, result.num_draws)
    stats = {_STAT_NAMES.get(name, name): stat for name, stat in result.sample_stats.items()}
    stats["step_size"] = np.full(shape, result.tuning.step_size)
    stats.setdefault("n_steps", np.full(shape, result.thin))
    pointwise = _pointwise_log_likelihood(result) if log_likelihood else {}
    pointwise, pointwise_dims, pointwise_coords = _keep_counted(pointwise, result)
    groups = {
        "posterior": named_leaves(result.draws),
        "sample_stats": stats,
        "log_likelihood": pointwise,
        "observed_data": {str(name): value for name, value in result.observed_data.items()},
        "constant_data": {str(name): value for name, value in result.constant_data.items()},
    }
    naming = _Naming({**_model_coords(result), **pointwise_coords}, groups, is_tree)
    attributes = _attributes(result)
    datasets = {}
    for group, sites in groups.items():
        dims = {**result.dims, **pointwise_dims} if group == "log_likelihood" else result.dims
        if sites:
            datasets[group] = xarray.Dataset(*naming.lay_out(group, sites, dims), attrs=attributes)
    if is_tree:
        data = xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **datasets})
    else:
        data = arviz.InferenceData(attrs=attributes, **datasets)
    finish = result.target and result.target.finish_arviz
    return finish(data) if finish else data


class _Naming:
    """Names of sites and axes that xarray accepts. They are the user's wherever those can be."""

    def __init__(
        self, coords: Mapping[str, Any], groups: Mapping[str, Mapping[str, Any]], is_tree: bool
    ) -> None:
        self._coords, self._is_tree = coords, is_tree
        sites = dict.fromkeys(site for sites in groups.values() for site in sites)
        self._taken = set(_SAMPLE_AXES)
        # Names that need no change get the first pick.
        self._sites = {site: self._claim(site) for site in sorted(sites, key=lambda s: "/" in s)}
        self._axes: dict[tuple[Any, int, int], str] = {}

    def lay_out(
        self, group: str, sites: dict[str, Any], dims: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and the coordinates of one group's dataset."""
        leading = () if group in ("observed_data", "constant_data") else _SAMPLE_AXES
        variables: dict[str, Any] = {}
        coordinates: dict[str, Any] = {}
        for site, value in sites.items():
            array = np.asanyarray(value)
            # PyMC compares constant data with its model's, so a scalar among them must stay one.
            array = array if group == "constant_data" else np.atleast_1d(array)
            if array.dtype.isbuiltin == 2:
                # xarray knows none of JAX's narrow types, such as bfloat16.
                array = array.astype(np.float32)
            if array.dtype == bool and group == "posterior":
                # ArviZ 1 cannot summarise booleans.
                array = array.astype(np.int8)
            shape = array.shape[len(leading) :]
            given = site_axes(site, len(shape), dims, group == "log_likelihood")
            axes = list(leading)
            coordinates.update(zip(leading, map(np.arange, array.shape), strict=False))
            for place, (axis, size) in enumerate(zip(given, shape, strict=True)):
                # An axis that recurs, as in a covariance matrix, needs another name each time.
                key = (f"{site}_dim_{place}", size, 0)
                if axis is not None:
                    key = (axis, size, given[:place].count(axis))
                if key not in self._axes:
                    self._axes[key] = self._claim(str(key[0]))
                axes.append(self._axes[key])
                labels = axis_labels(key[0], size, self._coords)
                coordinates[axes[-1]] = as_coordinate(axes[-1], labels, size)
            name = self._sites[site]
            variables[name] = (axes, array, {} if name == site else {"original_name": site})
        return variables, coordinates

    def _claim(self, name: str) -> str:
        # A DataTree reads "/" as a path. The division slash looks the same.
        name = unused(
            name.replace("/", "\N{DIVISION SLASH}") if self._is_tree else name, self._taken
        )
        self._taken.add(name)
        return name


def _model_coords(result: ResultFields) -> dict[str, Any]:
    """The result's labels. Where a file held only their text, the target has the real ones."""
    coords = dict(result.coords)
    for axis, labels in result.target.coords.items() if result.target else ():
        if list(map(label_text, labels)) == list(map(label_text, coords.get(axis, ()))):
            coords[axis] = as_labels(labels)
    return coords


def _keep_counted(
    pointwise: dict[str, np.ndarray], result: ResultFields
) -> tuple[dict[str, np.ndarray], dict[str, list[str]], dict[str, list[Any]]]:
    """The log likelihood without its masked entries, and the dims and coords that this changes.

    A masked entry is 0 in every draw. `az.loo` would count it, and fail to fit its tail.
    """
    kept, dims, coords = dict(pointwise), {}, {}
    masks = result.target.is_counted if pointwise and result.target else {}
    for site in pointwise.keys() & masks.keys():
        shape = pointwise[site].shape[2:]
        is_counted = np.broadcast_to(masks[site], shape)
        if not is_counted.any():
            del kept[site]
        elif not is_counted.all():
            axes = site_axes(site, len(shape), result.dims, is_pointwise=True)
            columns = []
            for axis, size, places in zip(axes, shape, np.nonzero(is_counted), strict=True):
                labels = axis_labels(axis, size, result.coords)
                columns.append([int(i) if labels is None else labels[i] for i in places])
            kept[site], dims[site] = pointwise[site][:, :, is_counted], [f"{site}_counted"]
            rows = list(zip(*columns, strict=True))
            coords[f"{site}_counted"] = columns[0] if len(shape) == 1 else rows
    return kept, dims, coords


@in_model_precision
def _pointwise_log_likelihood(result: ResultFields) -> dict[str, np.ndarray]:
    target = result.target
    if target is None:
        raise ValueError(
            "`log_likelihood=True` needs the model, which no file or pickle holds. Attach it "
            "with load(path, like=target) or dataclasses.replace(result, target=target)."
        )
    if target.log_likelihood is None:
        raise ValueError(
            "`log_likelihood=True` needs a model with observed sites, or a Target that was given "
            "a `log_likelihood` function."
        )
    layout = Layout.of(result.positions, batch_ndim=2)
    pointwise = trace_on_positions(target.log_likelihood, layout)
    shape = (result.num_chains, result.num_draws)
    count, outputs = shape[0] * shape[1], jax.tree.leaves(pointwise.code.outputs)
    require_memory(
        count * sum(output.size * output.dtype.itemsize for output in outputs),
        f"The pointwise log likelihood of {count:,} draws",
        "Sample with a lower `num_draws` and a higher `thin`.",
    )
    with Executor() as executor:
        values = executor.apply(
            pointwise, layout.flatten(result.positions).reshape(-1, layout.dimension)
        )
    named = named_leaves(values if isinstance(values, Mapping) else {"observed": values})
    return {name: rows.reshape(shape + (rows.shape[1:] or (1,))) for name, rows in named.items()}


def _attributes(result: ResultFields) -> dict[str, Any]:
    """Numbers and strings only, since netCDF has no booleans and no `None`."""
    tuning, mixing = result.tuning, result.mixing
    attributes = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "makla_jax",
        "inference_library_version": __version__,
        "bound": bound_sentence(result),
        "mixing_time": result.mixing_time,
        "epsilon": result.epsilon,
        "confidence": result.confidence,
        "num_pairs": mixing.num_pairs,
        "num_unmet": mixing.num_unmet,
        "lag": mixing.lag,
        "coupling": mixing.coupling,
        "step_size": float(tuning.step_size),
        "friction": float(tuning.friction),
        "integrator": tuning.integrator,
        "preconditioner": tuning.preconditioner.describe(),
        "tuning_steps": tuning.num_steps,
        "burn_in": result.burn_in,
        "thin": result.thin,
        "sampling_time": sum(result.seconds.values()),
        "is_partial": int(result.is_partial),
        "problems": ", ".join(problem.kind for problem in result.problems) or None,
        "warnings": "\n".join(result.warnings) or None,
    }
    return {name: value for name, value in attributes.items() if value is not None}
