"""A copy-on-write overlay of a file: changes stay in memory until they are written over a copy of it.

HDF5 does not survive a write that fails: it prints errors for each open object, and crashes at exit. So it writes here,
and only plain writes meet the disk.
"""

import io
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Final

# Changes are kept in pages of this many bytes.
PAGE: Final = 2**16


class FileOverlay(io.RawIOBase):
    """A binary file that starts as `original`, which it only reads. `size` is its size with the changes."""

    def __init__(self, original: BinaryIO) -> None:
        self._original = original
        self._position = 0
        self._pages: dict[int, bytearray] = {}
        self.size = original.seek(0, io.SEEK_END)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(0, self.size - self._position)]
        for index, in_page, in_view in self._advance(len(view)):
            view[in_view] = self._page(index)[in_page]
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for index, in_page, in_view in self._advance(len(view)):
            self._pages[index] = self._page(index)
            self._pages[index][in_page] = view[in_view]
        self.size = max(self.size, self._position)
        return len(view)

    def write_copy(self, path: Path) -> None:
        """Write the changed file to `path`, with the permissions of a new file and not those of the original."""
        shutil.copyfile(self._original.name, path)
        with path.open("rb+") as copy:
            for index, page in sorted(self._pages.items()):
                copy.seek(index * PAGE)
                copy.write(page[: max(0, self.size - index * PAGE)])
            copy.truncate(self.size)

    def _page(self, index: int) -> bytearray:
        if index in self._pages:
            return self._pages[index]
        self._original.seek(index * PAGE)
        return bytearray(self._original.read(PAGE).ljust(PAGE, b"\0"))

    def _advance(self, length: int) -> Iterator[tuple[int, slice, slice]]:
        """Move on by `length` bytes. Yield each page's index, with matching slices of the page and of those bytes."""
        done = 0
        while done < length:
            index, start = divmod(self._position, PAGE)
            count = min(PAGE - start, length - done)
            yield index, slice(start, start + count), slice(done, done + count)
            done += count
            self._position += count
