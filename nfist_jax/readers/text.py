"""Text files, in the encodings that editors and spreadsheets save them in."""

import codecs
from pathlib import Path

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"{\\rtf": "rich text",
}


def require_size(path: Path, megabytes: int, remedy: str) -> None:
    if not path.is_file():
        raise ValueError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    if path.stat().st_size > megabytes * 2**20:
        raise ValueError(
            f"{path} is {path.stat().st_size / 2**20:,.0f} MB, beyond the limit of {megabytes} MB; {remedy}"
        )


def _encoding(raw: bytes) -> str:
    marked = [encoding for mark, encoding in MARKS.items() if raw.startswith(mark)]
    if marked:
        return marked[0]
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8"


def read_text(path: Path) -> str:
    """The text with plain line ends. What is not Unicode is read as Windows-1252, which keeps every digit."""
    raw = path.read_bytes()
    for signature, kind in FOREIGN.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}, not plain text; save it as text, such as CSV")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{path} starts as {encoding} text, but is damaged at byte {error.start}") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise ValueError(f"{path} holds NUL bytes, so it is not plain text; save it as UTF-8")
    if not text.strip():
        raise ValueError(f"{path} is empty")
    return text
