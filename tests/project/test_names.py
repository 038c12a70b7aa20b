"""A name has one meaning throughout the package, and a tuned number has its reason beside it."""

import ast
import collections
from pathlib import Path

import nfist_jax

PACKAGE = Path(nfist_jax.__file__).parent
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))}
STATEMENTS = [(file, node) for file, source in SOURCES.items() for node in ast.parse(source).body]


def _named_numbers(node):
    """The upper-case names that a statement gives to anything with a number in it."""
    if not isinstance(node, ast.Assign | ast.AnnAssign) or node.value is None:
        return []
    if not any(type(getattr(part, "value", None)) in (int, float) for part in ast.walk(node.value)):
        return []
    target = node.targets[0] if isinstance(node, ast.Assign) else node.target
    return [part.id for part in ast.walk(target) if isinstance(part, ast.Name) and part.id.isupper()]


def _repeated(pairs):
    homes = collections.defaultdict(list)
    for name, file in pairs:
        homes[name].append(file)
    return {name: files for name, files in homes.items() if len(files) > 1}


def test_no_two_classes_have_one_name():
    assert not _repeated((node.name, file) for file, node in STATEMENTS if isinstance(node, ast.ClassDef))


def test_no_two_numbers_have_one_name():
    assert not _repeated((name, file) for file, node in STATEMENTS for name in _named_numbers(node))


def test_every_number_that_is_not_final_has_a_comment_above_it():
    tuned = [(file, node) for file, node in STATEMENTS if isinstance(node, ast.Assign) and _named_numbers(node)]
    bare = [(file, node.lineno) for file, node in tuned if SOURCES[file].splitlines()[node.lineno - 2][:1] != "#"]
    assert tuned and not bare
