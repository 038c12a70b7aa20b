"""Real processes: killed while training, on two devices, and two together on loopback."""

import contextlib
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import nfist_jax as nf
from tests.tasks import assert_same

pytestmark = pytest.mark.slow

KILLS = int(os.environ.get("NFIST_KILLS", "3"))


@contextlib.contextmanager
def trainee(*arguments, **environment):
    command = [sys.executable, "-m", "tests.trainee", *map(str, arguments)]
    with subprocess.Popen(command, env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(*arguments, **environment):
    with trainee(*arguments, **environment) as process:
        assert process.wait(600) == 0


def wait_for(process, folder, pattern, known):
    while not set(folder.glob(pattern)) - known:
        assert process.poll() is None
        time.sleep(0.002)


def test_killed_training_resumes_and_ends_bit_for_bit_as_an_unbroken_run(tmp_path):
    steps, chance, run = 400 * KILLS, random.Random(0), tmp_path / "broken" / "run"
    finish(tmp_path / "whole", steps)
    half_written = 0
    for kill in range(KILLS):
        known = set(run.glob("*"))
        with trainee(run.parent, steps) as process:
            # Every other kill comes as soon as a save has begun.
            wait_for(process, run, "step-*" if kill % 2 else ".step-*.????????.partial", known)
            time.sleep(chance.uniform(0, 0.4 if kill % 2 else 0.02))
            process.send_signal(signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
        half_written += bool(set(run.glob(".*partial")) - known)
    finish(run.parent, steps)
    assert half_written > 0
    assert_same(nf.load(run.parent / "operator"), nf.load(tmp_path / "whole" / "operator"))


def test_a_real_interrupt_saves_the_step_that_it_came_at(tmp_path):
    """No checkpoint is due for a million steps, so only the handler can leave one."""
    with trainee(tmp_path, 1_000_000, NFIST_EVERY="1000000") as process:
        wait_for(process, tmp_path, "stepping", set())
        process.send_signal(signal.SIGINT)
        assert process.wait(120) != 0
    (checkpoint,) = (tmp_path / "run").glob("step-*/nfist.json")
    assert 0 < int(checkpoint.parent.name[5:]) < 1_000_000


def test_a_large_rollout_follows_the_callers_placement():
    program = """
import jax, numpy as np, nfist_jax as nf
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from tests import tasks
solution, x, times = nf.solve(tasks.wells()), tasks.normals(6000, 2), tasks.TIMES
def follow(x):
    return solution.rollout(x, times).positions
expected, second = np.asarray(follow(x)), jax.devices()[1]
results = [follow(jax.device_put(x, second))]
assert results[0].devices() == {second}
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("agents",), axis_types=(kind,))
    shared = jax.device_put(x, NamedSharding(mesh, PartitionSpec("agents")))
    results.append(follow(shared))
    assert results[-1].sharding.spec[1] == "agents"
    with jax.set_mesh(mesh):
        results += [jax.jit(follow)(shared), follow(x)]
results.append(np.concatenate(np.asarray(jax.pmap(follow)(x.reshape(2, -1, 2))), axis=1))
for result in results:
    np.testing.assert_allclose(result, expected, atol=1e-4)
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})


def test_a_batch_of_tasks_from_near_is_shared_over_a_mesh():
    program = """
import jax, numpy as np, nfist_jax as nf
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from experiments.own_families import two_hills
hills = two_hills()
near, numbers = nf.solve(hills.task(hills.middle)), hills.unseen(4, "test")
costs = jax.jit(jax.vmap(lambda x: nf.solve(hills.task(x), near=near).cost(jax.random.key(0)).total))
expected = [hills.grid(x, False).cost for x in numbers]
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("tasks",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        found = costs(jax.device_put(numbers, NamedSharding(mesh, PartitionSpec("tasks"))))
    assert found.sharding.spec[0] == "tasks"
    np.testing.assert_allclose(found, expected, rtol=0.02)
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    finish(folder, 400)
    return np.load(folder / "result0.npz")["positions"]


def check(file, devices, expected):
    assert np.load(file)["devices"] == devices
    np.testing.assert_allclose(np.load(file)["positions"], expected, atol=5e-3)


def test_two_devices_match_one_and_their_checkpoint_resumes_on_one(tmp_path, on_one_device):
    finish(tmp_path, 400, JAX_NUM_CPU_DEVICES="2")
    check(tmp_path / "result0.npz", 2, on_one_device)
    shutil.rmtree(tmp_path / "run" / "step-000000400")
    finish(tmp_path, 400)
    check(tmp_path / "result0.npz", 1, on_one_device)


def test_two_processes_match_one(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with trainee(tmp_path, 400, port, 0) as first, trainee(tmp_path, 400, port, 1) as second:
        assert (first.wait(600), second.wait(600)) == (0, 0)
    for rank in range(2):
        check(tmp_path / f"result{rank}.npz", 2, on_one_device)
    assert nf.load(tmp_path / "operator")
