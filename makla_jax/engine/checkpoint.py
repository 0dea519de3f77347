"""Checkpoints. A resumed call runs again from the top, and skips the work that the file holds.

A file has two kinds of entry: the results of finished phases, such as the warm-up, and the progress
of each run of chains or pairs. Both are stored field by field, under the fields' names.
"""

import dataclasses
import numbers
import os
import time
from collections.abc import Collection, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from makla_jax.base.checks import warn
from makla_jax.base.keys import Stream, without_keys
from makla_jax.base.types import PathLike
from makla_jax.engine.density import BatchedDensity
from makla_jax.engine.recognition import describe_model, is_same_model
from makla_jax.engine.residence import to_host
from makla_jax.io.archive import digest, read_archive, remove_leftovers, write_archive
from makla_jax.io.encoding import Codec

T = TypeVar("T")
_MODEL = "the model or its data"
# A run's fields by name. Format 1 had no names, and listed the fields in order.
Fields = dict[str, np.ndarray] | list[np.ndarray]


class Checkpoint:
    """The progress of one call. Until `open` gives it a path, it writes nothing.

    Attributes:
        results: The results of finished phases, by name.
        runs: The latest state of each run, by the name of the run's random stream.
        is_first_format: Whether the call was begun by a release that wrote format 1.
    """

    def __init__(self) -> None:
        self.results: dict[str, Any] = {}
        self.runs: dict[str, Fields] = {}
        self.is_first_format = False
        self._path: str | None = None
        self._model: dict[str, Any] = {}
        self._settings: dict[str, list[str]] = {}
        self._interval, self._written_at, self._is_stale = 0.0, time.monotonic(), False

    @property
    def is_open(self) -> bool:
        return self._path is not None

    def open(
        self,
        path: PathLike | None,
        interval: float,
        density: BatchedDensity,
        stream: Stream,
        settings: dict[str, Any],
        old_defaults: dict[str, Any] | None = None,
    ) -> None:
        """Resume from `path` if it is there, provided that it is from the same call.

        Args:
            path: The user's `checkpoint`.
            interval: The user's `checkpoint_every`.
            density: The call's model.
            stream: The call's random stream.
            settings: The arguments that decide the result. A function stands for its value.
            old_defaults: What format 1 recorded for settings that are `None` today.
        """
        if path is None:
            return
        # `open` would take True for the descriptor of standard output, and close it.
        is_path = isinstance(path, str | os.PathLike)
        if not is_path or os.path.isdir(os.path.abspath(os.path.expanduser(path))):
            raise ValueError(
                f"`checkpoint` must be the path of a file, such as 'run.npz', not {path!r}."
            )
        if not (isinstance(interval, numbers.Real) and float(interval) >= 0):
            raise ValueError(f"`checkpoint_every` must be 0 or more seconds, not {interval!r}.")
        path = os.path.expanduser(path)
        self._interval, self._model = interval, describe_model(density)
        self._settings = {
            name: _fingerprint(value() if callable(value) else value)
            for name, value in {"rng_key": stream.seed, **settings}.items()
        }
        if os.path.exists(path):
            self._read(path, density, old_defaults or {})
        else:
            # Find out now, not hours in, if the path cannot be written.
            self._write(path)
        self._path = path
        if jax.process_index() == 0:
            remove_leftovers(path)

    def restore(self, stream: Stream, initial: T) -> T:
        """The run's saved state, or `initial` if it has none."""
        saved = self.runs.get(stream.name, self.unnamed_fields(stream))
        if saved is None:
            return initial
        # A field that a later release added keeps its initial value.
        defaults = _named(initial)
        if not isinstance(saved, dict):
            saved = dict(zip(defaults, saved, strict=False))
        fields = [saved.get(name, default) for name, default in defaults.items()]
        return jax.tree.unflatten(jax.tree.structure(initial), fields)

    def unnamed_fields(self, stream: Stream) -> Fields | None:
        """The state of a loop as format 1 saved it, if it did."""
        return self.runs.get(_name_in_first_format(stream))

    def update(self, stream: Stream, state: Any) -> None:
        """Note a run's state, whose arrays must not change afterwards, and write if it is time."""
        if self._path is not None:
            fields = _named(to_host(state))
            self.runs[stream.name] = {key: np.asarray(leaf) for key, leaf in fields.items()}
            self.runs.pop(_name_in_first_format(stream), None)
            self._note_change()

    def keep(self, name: str, result: Any) -> None:
        """Note the result of a finished phase."""
        self.results[name] = result
        if self._path is not None:
            if (state := getattr(result, "state", None)) is not None:
                self.results[name] = dataclasses.replace(result, state=to_host(state))
            self._note_change()

    def flush(self) -> None:
        """Write what is new. A failure only warns, since the run itself can go on."""
        if self._path is not None and self._is_stale:
            try:
                self._write(self._path)
                self._is_stale = False
            except OSError as error:
                warn(f"The checkpoint was not updated, and the run goes on. {error.strerror}.")
            self._written_at = time.monotonic()

    def _note_change(self) -> None:
        self._is_stale = True
        if time.monotonic() - self._written_at >= self._interval:
            self.flush()

    def _write(self, path: str) -> None:
        if jax.process_index() == 0:
            codec = Codec({})
            content = {
                "model": self._model,
                "settings": self._settings,
                "is_first_format": self.is_first_format,
                "results": codec.encode(self.results),
                "runs": codec.encode(self.runs),
            }
            write_archive(path, "checkpoint", content, codec.arrays)

    def _read(self, path: str, density: BatchedDensity, old_defaults: dict[str, Any]) -> None:
        content, arrays, version = read_archive(path, "checkpoint")
        if version == 1:
            model, settings, self.is_first_format = None, content["identity"], True
            settings.pop(_MODEL)
            for name, default in old_defaults.items():
                if not self._settings[name] and settings.get(name) == _fingerprint(default):
                    del settings[name]
            self.runs = {
                name: [arrays[f"{name}-{index}"] for index in range(size)]
                for name, size in content["loops"].items()
            }
        else:
            model, settings, codec = content["model"], content["settings"], Codec(arrays)
            self.is_first_format = content["is_first_format"]
            self.results, self.runs = map(codec.decode, (content["results"], content["runs"]))
        # A setting that a later release added is absent from the file, which stands for `None`.
        differing = [
            name
            for name in {**self._settings, **settings}
            if settings.get(name, []) != self._settings.get(name, [])
        ]
        if not is_same_model(density, model, self._held_states()):
            differing.insert(0, _MODEL)
        if differing:
            raise ValueError(
                f"The checkpoint {path} is from another call: it differs in "
                f"{', '.join(differing)}. Repeat that call exactly, or give `checkpoint` a new "
                "path. The file is unchanged."
            )

    def _held_states(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions in the file, with their log densities."""
        for result in self.results.values():
            if (state := getattr(result, "state", None)) is not None:
                yield state.position, state.logdensity
        for fields in self.runs.values():
            if isinstance(fields, dict):
                if "state.position" in fields:
                    yield fields["state.position"], fields["state.logdensity"]
            elif _begins_with_chains(fields):
                yield fields[1], next(field for field in fields[1:] if field.ndim == 1)


def _begins_with_chains(fields: Collection[np.ndarray]) -> bool:
    """In format 1, a loop over chains began with a count and their states."""
    return [field.ndim for field in fields][:2] == [0, 2]


def _named(state: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _name_in_first_format(stream: Stream) -> str:
    return "loop" + "".join(f"{label:08x}" for label in stream.path)


def _fingerprint(value: Any) -> list[str]:
    return [
        repr(leaf) if isinstance(leaf, str | int | float) else digest(without_keys(leaf))
        for leaf in jax.tree.leaves(value)
    ]
