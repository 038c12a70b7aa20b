"""A small training run for tests to start as a process: `python -m tests.trainee FOLDER STEPS [PORT RANK]`."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np


def main(folder, steps, port=None, rank=None):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs inherit it as ignored.
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    import nfist_jax as nf
    from nfist_jax.descent import loop
    from tests import tasks

    def mark(state):
        (Path(folder) / "stepping").touch()
        require_finite(state)

    every, require_finite = int(os.environ.get("NFIST_EVERY", 50)), loop.require_finite
    loop.require_finite = mark
    operator = nf.train(
        tasks.one_well, key=tasks.KEY, steps=int(steps), checkpoints=Path(folder) / "run", checkpoint_every=every
    )
    nf.save(operator, Path(folder) / "operator")
    operator = nf.load(Path(folder) / "operator")
    rollout = operator(tasks.one_well(tasks.KEY)).rollout(tasks.normals(10_001, 1), tasks.TIMES)
    np.savez(Path(folder) / f"result{rank or 0}", positions=rollout.positions[::8], devices=jax.device_count())


if __name__ == "__main__":
    main(*sys.argv[1:])
