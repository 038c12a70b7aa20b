"""The public names and signatures are a promise. `interface.txt` may gain names and keywords, and lose none."""

import inspect
from pathlib import Path

import nfist_jax as nf
from nfist_jax.cli import main
from nfist_jax.problems.task import Population
from nfist_jax.solution import members as solution
from nfist_jax.solution import motion


def described(name, thing):
    if isinstance(thing, type) and issubclass(thing, tuple):
        return f"{name}: {', '.join(thing._fields)}"
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def interface():
    for module in (nf, nf.plot, nf.reference):
        for name in module.__all__:
            thing = getattr(module, name)
            yield name if name in ("Operator", "Solution") else described(f"{module.__name__}.{name}", thing)
            if isinstance(thing, type) and not issubclass(thing, tuple):
                for member in sorted({*dir(thing), *thing.__dataclass_fields__}):
                    if not member.startswith("_"):
                        value = getattr(thing, member, None)
                        yield f"    {described(member, value) if inspect.isfunction(value) else member}"
    for thing in (
        motion.Rollout,
        motion.Paths,
        solution.Cost,
        solution.Gap,
        Population,
        main.solve,
        main.train,
        main.operators,
    ):
        yield described(thing.__name__, thing)


def test_the_public_interface_is_unchanged():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()
