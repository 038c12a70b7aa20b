"""The public names and signatures are a promise. `interface.txt` may gain names and keywords, and lose none."""

import inspect
import re
from pathlib import Path

import numpy as np
import yaml

import nfist_jax as nf
from nfist_jax.cli import main
from nfist_jax.problems.task import Population, Task
from nfist_jax.solution import sde_paths
from nfist_jax.solution import solution as solution
from nfist_jax.solution.rollout import Rollout
from tests.tasks import ROOT

# The hooks of every task are listed once.
HOOKS = sorted({name for name in dir(Task) if not name.startswith("_")} - {"target", "kl_weight"} | {"name"})
SITE = yaml.safe_load((ROOT / "mkdocs.yml").read_text())
LEFT_OUT = SITE["plugins"][1]["mkdocstrings"]["handlers"]["python"]["options"]["filters"]


def is_public(member):
    """As the reference has it."""
    return not any(re.search(pattern.removeprefix("!"), member) for pattern in LEFT_OUT)


def described(name, thing):
    if isinstance(thing, type) and issubclass(thing, tuple):
        return f"{name}: {', '.join(thing._fields)}"
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def interface():
    for module in (nf, nf.plot, nf.reference):
        for name in module.__all__:
            thing = getattr(module, name)
            yield name if name in ("Fit", "Operator", "Solution") else described(f"{module.__name__}.{name}", thing)
            if isinstance(thing, type) and not issubclass(thing, tuple):
                for member in sorted({*dir(thing), *thing.__dataclass_fields__}):
                    if is_public(member) and not (issubclass(thing, Task) and member in HOOKS):
                        value = getattr(thing, member, None)
                        yield f"    {described(member, value) if inspect.isfunction(value) else member}"
    yield f"Task: {', '.join(HOOKS)}"
    for thing in (
        Rollout,
        sde_paths.Paths,
        solution.Cost,
        solution.Gap,
        solution.WeightedPaths,
        Population,
        main.solve,
        main.train,
        main.operators,
    ):
        yield described(thing.__name__, thing)


def test_the_public_interface_is_unchanged():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_a_subclass_may_define_and_call_the_hooks_by_their_first_names():
    class Taxed(nf.SystemicRisk):
        _name, __init__ = "taxed", nf.SystemicRisk.__init__

        def _terminal_costs(self, population):
            return super()._terminal_costs(population) | {"tax": population.mean.sum()}

    task = Taxed(nf.Gaussian(0.0, std=1.0))
    costs = task.terminal_costs(Population(np.array([[1.0], [3.0]]), np.zeros(2), np.array([2.0])))
    assert (task.name, costs) == ("taxed", {"terminal": 0.5, "tax": 2})
