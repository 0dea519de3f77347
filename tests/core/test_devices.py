"""One seed gives one answer on one device, on several, and on several processes."""

import contextlib
import socket

import numpy as np
import pytest
import scipy.stats

from tests.core.calls import DENSITY, call
from tests.core.models import assert_trees_equal
from tests.core.processes import finish, run_script, started
from tests.reference import SKEWED

pytestmark = pytest.mark.slow

ON_THREE_DEVICES = """
    import jax, numpy as np
    import makla_jax as mj
    from makla_jax.engine import executor
    from makla_jax.engine.executor import Executor
    from tests.core.calls import DENSITY, call

    prepare, sizes = Executor.prepare, set()

    def noting_devices(*args):
        compiling = prepare(*args)
        executable, _ = compiling.result()
        shardings = jax.tree.leaves(executable.output_shardings)
        sizes.update((len(each.device_set), each.is_fully_replicated) for each in shardings)
        return compiling

    def on_one_and_three(name, **changes):
        alone = call(name, **changes)
        sizes.clear()
        sharded = call(name, devices=jax.devices(), **changes)
        assert (3, False) in sizes and {count for count, _ in sizes} == {3}, sizes
        return alone, sharded

    Executor.prepare = noting_devices
    for changes in ({}, {"kernel": mj.makla(DENSITY, 0.5, 1.0), "coupling": "steered"}):
        alone, sharded = on_one_and_three("estimate_mixing", num_pairs=1001, **changes)
        assert alone.num_pairs == 1001 and alone.num_unmet == 0
        np.testing.assert_array_equal(alone.meeting_times, sharded.meeting_times)
    alone, sharded = on_one_and_three("run_chains", num_steps=30)
    np.testing.assert_allclose(alone.draws, sharded.draws, atol=1e-9)

    executor.is_accelerator = lambda device: True
    alone, sharded = on_one_and_three("sample", num_pairs=301)
    np.testing.assert_array_equal(alone.mixing.meeting_times, sharded.mixing.meeting_times)
    np.testing.assert_allclose(alone.draws, sharded.draws, atol=1e-6)
"""

ON_TWO_PROCESSES = """
    import sys
    import jax, numpy as np

    address, index, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    from makla_jax.engine.draws import Stages
    from tests.core.calls import call

    def noting_share(stages, *arguments):
        (own,) = stages.state.position.addressable_shards
        shares.append(len(own.data) / len(stages.state.position))
        return collect(stages, *arguments)

    collect, Stages.collect, shares = Stages.collect, noting_share, []
    assert jax.device_count() == 2 and jax.local_device_count() == 1
    mixing = call("estimate_mixing", num_pairs=301, coupling="steered", devices=jax.devices())
    result = call("sample", num_chains=65, devices=jax.devices(), checkpoint=f"{folder}/run")
    shares.clear()
    even = call("sample", num_chains=64, devices=jax.devices())
    assert shares == [0.5] and even.draws.shape == (64, 300, 2), shares
    np.savez(
        f"{folder}/{index}.npz",
        meeting_times=mixing.meeting_times,
        draws=result.draws,
        mixing_time=result.mixing_time,
    )
"""


def test_one_device_and_three_give_the_same_meeting_times():
    run_script(ON_THREE_DEVICES, environment={"JAX_NUM_CPU_DEVICES": "3"})


def test_two_processes_agree_with_each_other_and_with_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {"JAX_NUM_CPU_DEVICES": "1", "no_proxy": "127.0.0.1"}
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(
                started(ON_TWO_PROCESSES, address, index, tmp_path, environment=environment)
            )
            for index in range(2)
        ]
        for process in processes:
            finish(process)
    first, second = (dict(np.load(tmp_path / f"{index}.npz")) for index in range(2))
    assert_trees_equal(first, second)
    alone = call("estimate_mixing", num_pairs=301, coupling="steered")
    np.testing.assert_array_equal(first["meeting_times"], alone.meeting_times)

    assert first["draws"].shape == (65, 300, 2)
    assert first["mixing_time"] > 0
    grid = np.linspace(-12, 6, 2001)
    mean = np.average(grid, weights=np.exp(-SKEWED.value(grid[:, None])))
    errors = first["draws"].mean(axis=1) - DENSITY.args[0] - mean
    assert (np.abs(errors.mean(axis=0)) < 4 * scipy.stats.sem(errors)).all()
