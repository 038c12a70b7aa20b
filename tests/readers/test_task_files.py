import json
import tomllib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nfist_jax.readers.task_files import TaskFile
from tests.readers.test_tables import CLEAN, edits, mutated, our_error, written
from tests.tasks import EXAMPLES, KEY, assert_same

SWARM, BRIDGE = ((EXAMPLES / name).read_text() for name in ("swarm.toml", "bridge.toml"))
AS_JSON = json.dumps(tomllib.loads(SWARM))
FAMILY = BRIDGE.replace("gamma = 1.0", "gamma = { log_uniform = [0.1, 10] }").replace("-3.0", "{ uniform = [-3, -1] }")
CLOUD = BRIDGE.replace("{ mean = [-3.0, 0.0], std = 0.6 }", '{ points = "points.csv", columns = ["y", "x"] }')


@pytest.mark.parametrize(
    "content",
    [
        AS_JSON,
        SWARM.encode("utf-8-sig"),
        SWARM.replace("\n", "\r\n").encode("utf-16"),
        f"# café\n{SWARM}".encode("cp1252"),
    ],
)
def test_a_saved_task_is_the_clean_task(content, tmp_path):
    assert_same(TaskFile(written(tmp_path, content, "task.txt")).task(), TaskFile(EXAMPLES / "swarm.toml").task())


REFUSED = {
    "unknown key 'gama'; did you mean 'gamma'": BRIDGE.replace("gamma", "gama"),
    r"gamma = sigma\^2 / 2": BRIDGE.replace("gamma", "sigma"),
    "gamma = epsilon / 2": BRIDGE.replace("gamma", "epsilon"),
    "initial: unknown key 'sdt'; did you mean 'std'": BRIDGE.replace("std", "sdt", 1),
    "the key 'gamma' is missing": BRIDGE.replace("gamma = 1.0", ""),
    "problem must be one of": BRIDGE.replace('"bridge"', '"problem"'),
    "gamma must be a number": BRIDGE.replace("1.0", '"1.0"', 1),
    r"initial.mean\[1\] must be a number": BRIDGE.replace("0.0]", "true]", 1),
    r"obstacles\[0\]: cov must be symmetric": SWARM.replace("[0.08, 0.01]", "[0.08, 0.5]"),
    "decimals with a point": BRIDGE.replace("1.0", "1,0", 1),
    "curly quotes": BRIDGE.replace('"bridge"', "“bridge”"),
    "appears twice": AS_JSON.replace('"gamma"', '"gamma": 1, "gamma"'),
    "limit of 16 levels": "a = " + "[" * 100_000,
    "nests deeper": "a." * 100_000 + "a = 1",
    "beyond the limit of 8 MB": " " * 2**23 + BRIDGE,
    "this is a family": FAMILY,
    r"points\.csv does not exist": CLOUD,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_faulty_task_is_refused_with_its_cause(message, tmp_path):
    with pytest.raises(ValueError, match=rf"task\.toml.*{message}"):
        TaskFile(written(tmp_path, REFUSED[message], "task.toml")).task()


def test_a_family_draws_from_its_ranges(tmp_path):
    drawn = jax.vmap(TaskFile(written(tmp_path, FAMILY, "family.toml")).sample)(jax.random.split(KEY, 2000))
    np.testing.assert_allclose(np.quantile(np.log10(drawn.gamma), [0, 0.5, 1]), [-1, 0, 1], atol=0.06)
    np.testing.assert_allclose(np.quantile(drawn.initial.mean[:, 0], [0, 0.5, 1]), [-3, -2, -1], atol=0.06)


@given(st.sampled_from([SWARM, BRIDGE, AS_JSON, FAMILY, CLOUD]), edits)
@settings(max_examples=600)
def test_a_mutated_task_file_gives_a_task_or_our_own_error(tmp_path, content, edits):
    written(tmp_path, CLEAN)
    with our_error("task.toml"):
        assert TaskFile(written(tmp_path, mutated(content, edits), "task.toml")).sample(KEY).initial.dim >= 1


def test_tables_are_aligned_by_name_when_only_one_gives_columns(tmp_path):
    written(tmp_path, CLEAN)
    text = CLOUD.replace("{ mean = [3.0, 1.0], std = [0.5, 1.5] }", '{ points = "points.csv" }')
    task = TaskFile(written(tmp_path, text, "task.toml")).task()
    assert_same(task.initial, task.target)


def test_a_yaml_task_is_named_as_yaml(tmp_path):
    with pytest.raises(ValueError, match="is YAML, but a task file is TOML or JSON"):
        TaskFile(written(tmp_path, "problem: bridge\n", "task.yaml"))
