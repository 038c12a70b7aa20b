"""Text files, in the encodings that editors and spreadsheets save them in, and limits on the size of files."""

import codecs
import gzip
import zlib
from pathlib import Path

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The first bytes of files that are not plain text, and what a message calls each.
FORMAT_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"{\\rtf": "rich text",
    b"\x89HDF": "an HDF5 file (name it .h5ad if it is AnnData's)",
    b"PAR1": "a Parquet file (name it .parquet)",
    b"\x93NUMPY": "a NumPy array (name it .npy)",
    b"ARROW1": "an Arrow or Feather file",
    b"MATLAB ": "a MATLAB file",
    b"%%MatrixMarket": "a Matrix Market file, which lists the entries of a sparse matrix",
}


def require_file(path: Path) -> None:
    if not path.is_file():
        raise ValueError(f"{path} is not a file" if path.exists() else f"{path} does not exist")


def require_file_size(path: Path, megabytes: int, remedy: str) -> None:
    require_file(path)
    if path.stat().st_size > megabytes * 2**20:
        raise ValueError(
            f"{path} is {path.stat().st_size / 2**20:,.0f} MB, beyond the limit of {megabytes} MB; {remedy}"
        )


def read_gzip(path: Path, megabytes: int, remedy: str) -> bytes:
    try:
        with gzip.open(path) as file:
            raw = file.read(megabytes * 2**20 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is not a whole gzip file: {error}") from None
    if len(raw) > megabytes * 2**20:
        raise ValueError(f"{path} unpacks to beyond the limit of {megabytes} MB; {remedy}")
    return raw


def require_unpacked_size(size: int, megabytes: int) -> None:
    if size > megabytes * 2**20:
        raise ValueError(
            f"it unpacks to {size / 2**20:,.0f} MB, beyond the limit of {megabytes} MB; use fewer rows or columns"
        )


def _guess_encoding(raw: bytes) -> str:
    """Go by the byte order mark. Without one, many zero bytes mean UTF-16."""
    marked = [encoding for mark, encoding in BYTE_ORDER_MARKS.items() if raw.startswith(mark)]
    if marked:
        return marked[0]
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8"


def read_text(path: Path, raw: bytes | None = None) -> str:
    """Return a file's text with plain line ends. `raw` replaces the file's bytes, if it had to be unpacked.

    What is not Unicode is read as Windows-1252, which keeps every digit.
    """
    raw = path.read_bytes() if raw is None else raw
    for signature, kind in FORMAT_SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}, not a plain table or task; save it as text, such as CSV")
    encoding = _guess_encoding(raw)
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
