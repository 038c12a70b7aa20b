"""The manual's page of warnings quotes the package, and leaves no warning out."""

import ast
import re

from nfist_jax.solution.doubts import Kind
from tests.project.test_names import SOURCES
from tests.tasks import ROOT

PAGE = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
QUOTES = [quote for cell in re.findall(r'^\| (".*?") \|', PAGE, re.MULTILINE) for quote in re.findall('"(.*?)"', cell)]
NODES = [node for source in SOURCES.values() for node in ast.walk(ast.parse(source))]


def _text(node):
    """The fixed words of a string or an f-string, with a mark for each value."""
    if isinstance(node, ast.JoinedStr):
        return "".join(_text(part) or "{}" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def test_every_quote_is_in_the_package():
    texts = "\n".join(map(_text, NODES))
    assert len(QUOTES) > 50
    assert [quote for quote in QUOTES if quote not in texts] == []


def test_every_doubt_and_every_warning_that_is_written_in_its_call_is_quoted():
    calls = [node for node in NODES if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "_warn")]
    messages = [kind.value for kind in Kind] + [_text(call.args[0]) for call in calls]
    sentences = [message for message in messages if re.search("[a-z]", message)]
    assert len(sentences) > 50
    assert [sentence for sentence in sentences if not any(quote in sentence for quote in QUOTES)] == []
