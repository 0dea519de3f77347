"""A run that is killed, interrupted or short of disk loses nothing and resumes bit for bit."""

import errno
import functools
import itertools
import os
import shutil
import signal
import warnings

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import makla_jax as mj
from makla_jax.engine.executor import Executor
from tests.core.calls import CALLS, DENSITY, KERNEL, call, outcome, shifted
from tests.core.models import assert_trees_equal, normal
from tests.core.processes import run_script

KILLED_RUN = """
    import itertools, os, signal, sys, threading
    from tests.core.calls import call

    name, path, write, delay = *sys.argv[1:3], int(sys.argv[3]), float(sys.argv[4])
    fsync, writes = os.fsync, itertools.count()

    def counted_fsync(descriptor):
        count = next(writes)
        if count == write:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
        if count > write:
            threading.Event().wait()  # Never finish before the kill arrives.
        fsync(descriptor)

    os.fsync = counted_fsync
    call(name, checkpoint=path, checkpoint_every=0)
"""


@functools.cache
def unbroken(name):
    return outcome(call(name))


def run_and_copy(name, path):
    """Run with a checkpoint after every chunk: the outcome, and a copy of each file written."""
    replace, copies = os.replace, []

    def replace_and_copy(source, destination):
        replace(source, destination)
        copies.append(shutil.copy(path, f"{path}.{len(copies)}"))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", replace_and_copy)
        return outcome(call(name, checkpoint=path, checkpoint_every=0)), copies


def spread(count, most):
    return np.unique(np.linspace(0, count - 1, most).astype(int))


@pytest.mark.parametrize("name", CALLS)
def test_a_run_resumes_from_any_checkpoint_without_redoing_work(name, tmp_path):
    whole, copies = run_and_copy(name, tmp_path / "run")
    assert_trees_equal(whole, unbroken(name))
    assert len(copies) > 8
    for index in spread(len(copies), 7):
        resumed, later_copies = run_and_copy(name, copies[index])
        assert_trees_equal(resumed, whole)
        assert len(later_copies) == len(copies) - 1 - index


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_killed_run_resumes_to_the_unbroken_one(name, tmp_path):
    rng, num_writes = np.random.default_rng(0), len(run_and_copy(name, tmp_path / "whole")[1])
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for writes in np.array_split(np.arange(2, num_writes - 1), 3):
        folder = tmp_path / f"from-{writes[0]}"
        folder.mkdir()
        arguments = (name, folder / "run", rng.choice(writes), rng.uniform(0, 0.005))
        run_script(KILLED_RUN, *arguments, environment=cache, returncode=-signal.SIGKILL)
        resumed, copies = run_and_copy(name, folder / "run")
        assert_trees_equal(resumed, unbroken(name))
        assert 0 < len(copies) < num_writes - 1
        assert not list(folder.glob("*.tmp"))


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a process that was started in the background lacks."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def run_until(name, turn, **changes):
    """Press Ctrl-C as the `turn`-th batch of work starts: the result, and the batches started."""
    turns = itertools.count()

    def interruptible(run_batch):
        def run(*args, **kwargs):
            if next(turns) == turn:
                signal.raise_signal(signal.SIGINT)
            return run_batch(*args, **kwargs)

        return run

    with pytest.MonkeyPatch.context() as patch:
        for method in ("map", "in_threads"):
            patch.setattr(Executor, method, interruptible(getattr(Executor, method)))
        try:
            return call(name, **changes), next(turns)
        except KeyboardInterrupt:
            return None, next(turns)


def assert_is_part_of(part, whole):
    """A partial result claims nothing that the whole one does not."""
    if isinstance(part, mj.Mixing):
        assert part.mixing_time(0.25) is None
        has_met = np.isfinite(part.meeting_times)
        if has_met.any():
            np.testing.assert_array_equal(
                part.meeting_times[has_met], whole["meeting_times"][has_met]
            )
        return
    if isinstance(part, mj.Result):
        assert part.mixing_time in (None, whole["mixing_time"])
        assert part.summary(show=False)
        if part.mixing.is_partial:
            # Without the pairs the burn-in is unknown, so the draws begin at another step.
            assert part.mixing_time is None
            return
    np.testing.assert_array_equal(part.draws, whole["draws"][:, : part.draws.shape[1]])


@pytest.mark.parametrize(
    ("name", "most"),
    [
        *((name, 8) for name in CALLS),
        *(pytest.param(name, 60, marks=pytest.mark.slow) for name in CALLS[1:]),
    ],
)
def test_ctrl_c_in_any_phase_returns_what_is_finished(name, most, tmp_path, recwarn, ctrl_c):
    whole, num_turns, lost = unbroken(name), run_until(name, None)[1], []
    for count, turn in enumerate(spread(num_turns, most)):
        recwarn.clear()
        warnings.simplefilter("always")
        path = tmp_path / f"{turn}" if count % (most // 4) == 1 else None
        part, _ = run_until(name, turn, checkpoint=path)
        if part is None:
            lost.append(int(turn))
            continue
        assert part.is_partial
        assert any("interrupted" in str(warning.message).lower() for warning in recwarn)
        assert_is_part_of(part, whole)
        if path is not None:
            assert_trees_equal(outcome(call(name, checkpoint=path)), whole)
    assert not lost, f"Ctrl-C raised at turns {lost} of {num_turns}."


def test_an_interrupted_run_ends_in_the_state_of_a_shorter_run(ctrl_c):
    with pytest.warns(mj.ConvergenceWarning, match="partial"):
        part, _ = run_until("run_chains", 3)
    assert 0 < part.num_steps < 2000
    shorter = outcome(call("run_chains", num_steps=part.num_steps))
    assert_trees_equal({**outcome(part), "is_partial": shorter["is_partial"]}, shorter)


def rarely_far(chance):
    return lambda key: 20.0 * jax.random.bernoulli(key, chance, (2,))


OTHER_DATA = Partial(shifted, np.array([1.0, -1.001]))
OTHER_KERNELS = [
    mj.makla(OTHER_DATA, 0.5, 1.0, integrator="velocity_verlet"),
    mj.makla(normal, 0.5, 1.0, integrator="velocity_verlet"),
    mj.makla(DENSITY, 0.5, 1.0),
    mj.makla(DENSITY, 0.5, 1.0, np.array([1.0, 2.0]), "velocity_verlet"),
    mj.ukla(DENSITY, 0.5, 1.0, integrator="velocity_verlet"),
    KERNEL.replace(step_size=0.51),
    KERNEL.replace(friction=1.01),
]
OTHER_ARGUMENTS = {
    "run_chains": {
        "kernel": OTHER_KERNELS,
        "initial_positions": [np.ones((10, 2)), np.zeros((11, 2)), np.zeros((10, 2), np.float32)],
        "num_steps": [2001],
        "thin": [4, None],
    },
    "estimate_mixing": {
        "kernel": OTHER_KERNELS,
        "initial": [np.zeros(2), rarely_far(0.5)],
        "num_pairs": [301],
        "lag": [5],
        "max_steps": [500],
        "coupling": ["one_shot"],
    },
    "sample": {
        "logdensity_fn": [OTHER_DATA, normal],
        "initial_position": [np.ones(2)],
        "num_chains": [65],
        "num_draws": [301],
        "thin": [2],
        "epsilon": [0.0101],
        "integrator": ["position_verlet"],
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_from_another_call_is_refused_and_kept(name, tmp_path):
    path = tmp_path / "run"
    call(name, checkpoint=path)
    saved = path.read_bytes()
    for argument, values in {"rng_key": [1], **OTHER_ARGUMENTS[name]}.items():
        for value in values:
            with pytest.raises(ValueError, match=f"another call.*({argument}|model)"):
                call(name, checkpoint=path, **{argument: value})
    for other in set(CALLS) - {name}:
        with pytest.raises(ValueError, match="another call"):
            call(other, checkpoint=path)
    assert path.read_bytes() == saved


def test_starting_laws_that_seldom_differ_are_told_apart(tmp_path):
    call("estimate_mixing", initial=rarely_far(0.01), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="initial"):
        call("estimate_mixing", initial=rarely_far(0.05), checkpoint=tmp_path / "run")


def test_a_damaged_checkpoint_never_resumes_to_other_draws(tmp_path):
    rng, path, short = np.random.default_rng(0), tmp_path / "run", {"num_steps": 30}
    whole = outcome(call("run_chains", checkpoint=path, **short))
    saved, num_refused = path.read_bytes(), 0
    for place in rng.integers(len(saved), size=20):
        path.write_bytes(saved[:place])
        with pytest.raises(ValueError, match="truncated"):
            call("run_chains", checkpoint=path, **short)
        path.write_bytes(saved[:place] + bytes([saved[place] ^ 4]) + saved[place + 1 :])
        try:
            assert_trees_equal(outcome(call("run_chains", checkpoint=path, **short)), whole)
        except ValueError:
            num_refused += 1
    assert num_refused > 10


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    fsync, writes, path = os.fsync, itertools.count(), tmp_path / "run"

    def fsync_until_full(descriptor):
        if next(writes) >= 4:
            os.ftruncate(descriptor, 100)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    num_writes = len(run_and_copy("run_chains", tmp_path / "whole")[1])
    before = set(tmp_path.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync_until_full)
        with pytest.warns(mj.ConvergenceWarning, match="No space"):
            run = call("run_chains", checkpoint=path, checkpoint_every=0)
    assert_trees_equal(outcome(run), unbroken("run_chains"))
    assert set(tmp_path.iterdir()) - before == {path}
    resumed, copies = run_and_copy("run_chains", path)
    assert_trees_equal(resumed, unbroken("run_chains"))
    assert len(copies) == num_writes - 4


def test_a_path_that_cannot_be_written_fails_before_any_work(tmp_path, monkeypatch):
    monkeypatch.delattr(Executor, "map")
    with pytest.raises(OSError, match="missing"):
        call("run_chains", checkpoint=tmp_path / "missing" / "run")


def run_briefly(density, **options):
    return mj.run_chains(0, mj.makla(density, 0.5, 1.0), np.zeros((4, 2)), 20, **options)


def test_changed_data_behind_a_callback_are_noticed(tmp_path):
    centre, path = np.zeros(2), tmp_path / "run"

    def density(x):
        return normal(x - jax.pure_callback(centre.copy, jax.ShapeDtypeStruct((2,), x.dtype)))

    first, again = (run_briefly(density, checkpoint=path) for _ in range(2))
    np.testing.assert_array_equal(first.draws, again.draws)
    saved, centre[1] = path.read_bytes(), 1e-3
    with pytest.raises(ValueError, match="differs in the model or its data"):
        run_briefly(density, checkpoint=path)
    assert path.read_bytes() == saved


def test_a_key_among_the_data_is_compared_like_any_array(tmp_path):
    def density(key, x):
        return normal(x - jax.random.normal(key, (2,)))

    for _ in range(2):
        run_briefly(Partial(density, jax.random.key(1)), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="differs in the model or its data"):
        run_briefly(Partial(density, jax.random.key(2)), checkpoint=tmp_path / "run")


def test_a_checkpoint_needs_a_file_and_a_number_of_seconds(tmp_path):
    for path in (tmp_path, "", 1.5, True):
        with pytest.raises(ValueError, match="`checkpoint` must be the path of a file"):
            run_briefly(normal, checkpoint=path)
    with pytest.raises(ValueError, match="`checkpoint_every` must be"):
        run_briefly(normal, checkpoint=tmp_path / "run", checkpoint_every=None)


def test_ctrl_c_during_the_last_write_loses_nothing(tmp_path, monkeypatch, ctrl_c):
    writes = itertools.count()
    monkeypatch.setattr(os, "fsync", lambda _: next(writes) and signal.raise_signal(signal.SIGINT))
    try:
        run = run_briefly(normal, checkpoint=tmp_path / "run")
    except KeyboardInterrupt:
        pytest.fail("The finished run was lost.")
    assert (next(writes), run.is_partial, run.num_steps) == (2, False, 20)
