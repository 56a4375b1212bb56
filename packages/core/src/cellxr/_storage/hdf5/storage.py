"""An HDF5 file as an address space: the superblock, checked reads and a cache of structure.

This package follows the HDF5 File Format Specification, version 3, and uses its terms.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError, TruncatedError
from cellxr._base.threads import concurrently
from cellxr._source.fetch import reading_structure
from cellxr._source.internal import internal
from cellxr._storage.hdf5.checksums import lookup3

if TYPE_CHECKING:
    from cellxr._source.file import File

T = TypeVar("T")
R = TypeVar("R")

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUPERBLOCK_BYTES = 128
_SMALLEST_USER_BLOCK, _USUAL_USER_BLOCK = 512, 16 << 10
#: Index nodes take a few kB each, and heap blocks up to 64 kB.
_CACHED_NODES, _CACHED_OBJECTS, _CACHED_HEAP_BLOCKS = 8192, 4096, 256
_READ_AHEAD_SLACK = 64 << 20


class UnsupportedError(FormatError):
    """Valid HDF5 that this package does not decode."""

    _default_remedy = "Write the element again with a plainer type."


class Cursor:
    """Reads little-endian fields, one after another, from a block of structure."""

    __slots__ = ("_storage", "data", "position", "what")

    def __init__(self, storage: Storage, data: bytes, what: str) -> None:
        self._storage = storage
        self.data = data
        self.position = 0
        self.what = what

    @property
    def remaining(self) -> int:
        return len(self.data) - self.position

    def take(self, size: int) -> bytes:
        start = self.position
        self.position = end = start + size
        if not start <= end <= len(self.data):
            raise self.damaged("it ends early")
        return self.data[start:end]

    def uint(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def length(self) -> int:
        return self.uint(self._storage.length_size)

    def optional_address(self) -> int | None:
        address = self.uint(self._storage.offset_size)
        return None if address == self._storage.undefined else address

    def address(self) -> int:
        if (address := self.optional_address()) is None:
            raise self.damaged("an address is undefined")
        return address

    def terminated(self, alignment: int = 1) -> bytes:
        """A NUL-terminated name, stored with padding to a multiple of `alignment`."""
        size = self.data.find(b"\0", self.position) - self.position
        if size < 0:
            raise self.damaged("a name has no end")
        return self.take(padded(size + 1, alignment))[:size]

    def version(self, *known: int) -> int:
        if (version := self.uint(1)) not in known:
            raise self.damaged(f"version {version} is unknown")
        return version

    def expect(self, signature: bytes) -> Cursor:
        if self.take(len(signature)) != signature:
            raise self.damaged("its signature is missing")
        return self

    def verify(self) -> None:
        """Read the checksum that covers everything before it."""
        covered = self.data[: self.position]
        if self.uint(4) != lookup3(covered):
            raise self.damaged("it fails its checksum")

    def damaged(self, reason: str) -> FormatError:
        return damaged(self.what, reason)


class Storage:
    """What all nodes of one file share. Addresses count from the superblock."""

    offset_size = 8
    length_size = 8
    #: Half the most entries of a symbol node, a group B-tree node and a chunk B-tree node.
    symbol_k = 4
    group_k = 16
    chunk_k = 32
    #: The object header that holds the superblock's further settings.
    extension: int | None = None

    def __init__(self, file: File, base: int) -> None:
        self.file = file
        self.base = base
        self.size = file.size - base
        internal(file).enable_read_ahead(self.size)
        self.objects = Cache(_CACHED_OBJECTS, is_for_opening=True)
        self.heap_blocks = Cache(_CACHED_HEAP_BLOCKS, is_for_opening=True)
        self._nodes = Cache(_CACHED_NODES)
        #: By address, the paths by which each group has been reached.
        self.group_names: defaultdict[int, set[str]] = defaultdict(set)
        self.root = self._read_superblock()

    @property
    def undefined(self) -> int:
        return (1 << 8 * self.offset_size) - 1

    def _read_superblock(self) -> int:
        data = self.file.read(self.base, min(self.size, _SUPERBLOCK_BYTES))
        cursor = Cursor(self, data, "superblock").expect(SIGNATURE)
        try:
            old = cursor.version(0, 1, 2, 3) < 2
            root, base, end = self._old_superblock(cursor) if old else self._new_superblock(cursor)
        except FormatError:
            if cursor.remaining < 0:
                raise TruncatedError("is truncated: it ends inside its HDF5 superblock") from None
            raise
        # The stored base is out of date if a user block was added later.
        if end - base > self.size:
            declared = end - base + self.base
            raise TruncatedError(f"is truncated: it has {self.file.size:,} of {declared:,} bytes")
        return root

    def _old_superblock(self, cursor: Cursor) -> tuple[int, int, int]:
        version = cursor.data[len(SIGNATURE)]
        cursor.take(4)
        self._read_field_sizes(cursor)
        cursor.take(1)
        self.symbol_k, self.group_k = cursor.uint(2), cursor.uint(2)
        cursor.take(4)
        if version == 1:
            self.chunk_k = cursor.uint(2)
            cursor.take(2)
        base, _free_space, end = cursor.address(), cursor.optional_address(), cursor.address()
        _driver, _root_name = cursor.optional_address(), cursor.length()
        return cursor.address(), base, end

    def _new_superblock(self, cursor: Cursor) -> tuple[int, int, int]:
        self._read_field_sizes(cursor)
        cursor.take(1)
        base, self.extension = cursor.address(), cursor.optional_address()
        end, root = cursor.address(), cursor.address()
        cursor.verify()
        return root, base, end

    def _read_field_sizes(self, cursor: Cursor) -> None:
        self.offset_size, self.length_size = cursor.take(2)
        if not {self.offset_size, self.length_size} <= {2, 4, 8}:
            raise cursor.damaged("its address sizes are not 2, 4 or 8 bytes")

    def check_range(self, address: int, size: int, what: str) -> None:
        # The file is as long as its superblock says, so this is damage, not truncation.
        if address + size > self.size:
            raise damaged(what, f"{size:,} bytes at {address:,} lie outside the file")

    def read(self, address: int, size: int, what: str) -> Cursor:
        self.check_range(address, size, what)
        return Cursor(self, self.file.read(self.base + address, size), what)

    def read_up_to(self, address: int, size: int, what: str) -> Cursor:
        """Read a block whose size is only known to be at most `size`."""
        return self.read(address, self._clipped(address, size), what)

    def read_many(self, addresses: Sequence[int], sizes: Sequence[int], what: str) -> list[Cursor]:
        """`read_up_to` for scattered blocks, in one round trip and with no read-ahead."""
        if len(addresses) <= 1:
            return [self.read_up_to(*block, what) for block in zip(addresses, sizes, strict=True)]
        sizes = [self._clipped(*block) for block in zip(addresses, sizes, strict=True)]
        self.check_range(max(addresses), 1, what)
        if sum(sizes) > 2 * self.size + _READ_AHEAD_SLACK:
            raise damaged(what, "its parts are larger than the file")
        blocks = self.file.read_many([self.base + address for address in addresses], sizes)
        return [Cursor(self, block, what) for block in blocks]

    def _clipped(self, address: int, size: int) -> int:
        return min(size, max(self.size - address, 1))

    def each(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Map a function that reads, concurrently if that saves round trips."""
        return concurrently(function, items, enabled=self.file.is_remote)

    def nodes(
        self,
        owner: Hashable,
        addresses: Sequence[int],
        sizes: Sequence[int],
        what: str,
        parse: Callable[[Cursor, int], T],
    ) -> list[T]:
        """Parsed blocks, fetched together unless cached. `parse` is also given their position."""
        found = [self._nodes.peek((owner, address)) for address in addresses]
        missing = [i for i, node in enumerate(found) if node is None]
        # Pages that opening fetched may hold some. The read that follows checks the file's version.
        is_batch = self.file.is_remote and len(missing) > 1
        token = reading_structure.set(reading_structure.get() or is_batch)
        try:
            places = [addresses[i] for i in missing], [sizes[i] for i in missing]
            cursors = self.read_many(*places, what)
        finally:
            reading_structure.reset(token)
        for i, cursor in zip(missing, cursors, strict=True):
            found[i] = parse(cursor, i)
            self._nodes.put((owner, addresses[i]), found[i])
        return found


def find_superblock(file: File, *, thorough: bool = True) -> int | None:
    """The superblock is at 0, or after a user block of 512, 1024, 2048... bytes.

    Unless `thorough`, only the start of the file is read.
    """
    if file.head(len(SIGNATURE)) == SIGNATURE:
        return 0
    head = file.head(_USUAL_USER_BLOCK + len(SIGNATURE))
    offsets = [_SMALLEST_USER_BLOCK << i for i in range(32)]
    found = [offset for offset in offsets if head.startswith(SIGNATURE, offset)]
    if thorough and not found:
        far = [n for n in offsets if _USUAL_USER_BLOCK < n <= file.size - len(SIGNATURE)]
        starts = file.read_many(far, [len(SIGNATURE)] * len(far))
        found = [offset for offset, start in zip(far, starts, strict=True) if start == SIGNATURE]
    return min(found, default=None)


def damaged(what: str, reason: str) -> FormatError:
    return FormatError(f"the HDF5 {what} is damaged: {reason}")


def padded(size: int, alignment: int = 8) -> int:
    return size + -size % alignment


def bytes_to_hold(value: int) -> int:
    """The width of a field whose largest value is `value`."""
    return max(1, (value.bit_length() + 7) // 8)


def decode_name(name: bytes) -> str:
    """One name that is not UTF-8 must not hide its siblings, so its bytes are escaped."""
    return name.decode("utf-8", "backslashreplace")


def uints(table: np.ndarray, start: int, width: int) -> np.ndarray:
    """A little-endian field of each row of a `uint8` table, as `uint64`."""
    if width in (4, 8) and table.strides[1] == 1:
        return table[:, start : start + width].view(f"<u{width}")[:, 0].astype(np.uint64)
    wide = np.zeros((len(table), 8), np.uint8)
    wide[:, :width] = table[:, start : start + width]
    return wide.view("<u8")[:, 0]
