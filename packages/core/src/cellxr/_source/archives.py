"""Zip and tar archives as folders. Members are read in place; nothing is extracted by name."""

from __future__ import annotations

import bz2
import posixpath
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from isal import isal_zlib

from cellxr._base.errors import FormatError, SourceError, TruncatedError
from cellxr._base.report import warn
from cellxr._source.compressed import PIECE_BYTES, inflate, raw_deflate
from cellxr._source.file import Buffer, File, UnpackedFile, Window
from cellxr._source.folder import Folder, IndexedFolder, is_contained
from cellxr._source.internal import internal

B = TypeVar("B", bound=Buffer)
#: Stored members up to this size are read whole, so that their checksum can be verified.
CHECKED_REMOTE_BYTES, CHECKED_LOCAL_BYTES = 64 << 10, 4 << 20
_MAX_LINKS_IN_A_ROW = 8
_ZIP_LOCAL_HEADER = struct.Struct("<4s22xHH")  # signature, lengths of the name and the extra field


def open_archive(file: File) -> Folder | None:
    """The members of `file`, or None if it is no archive."""
    head = file.head(512)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return file.memo("archive", lambda: _folder(file, _zip_members(file)))
    if head[257:262] == b"ustar":
        return file.memo("archive", lambda: _folder(file, _tar_members(file)))
    return None


def _folder(file: File, members: dict[str, Callable[[], File]]) -> Folder:
    usable = {}
    for path, member in members.items():
        if not is_contained(path):
            warn(file.label, path, "skipped: this member's name leads outside the archive")
        elif not _is_macos_metadata(path):
            usable[path] = member
    return IndexedFolder(file.label, usable, is_remote=file.is_remote)


def _normalised(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/")


def _is_macos_metadata(path: str) -> bool:
    """macOS adds these beside each file that it packs."""
    name = posixpath.basename(path)
    return path.startswith("__MACOSX/") or name.startswith("._") or name == ".DS_Store"


def _zip_members(file: File) -> dict[str, Callable[[], File]]:
    try:
        entries = zipfile.ZipFile(file.open()).infolist()
    except zipfile.BadZipFile as error:
        if isinstance(error.__context__, SourceError):  # zipfile reports a failed read as damage
            raise error.__context__ from None
        problem = f"is a truncated or damaged zip archive ({error})"
        raise TruncatedError(problem, file=file.label) from None
    # Zarr writers repeat names. The last entry is the complete one, and it wins here.
    return {
        _normalised(entry.filename): partial(_zip_member, file, entry)
        for entry in entries
        if not entry.is_dir()
    }


def _zip_member(archive: File, entry: zipfile.ZipInfo) -> File:
    def find_start() -> int:
        header = archive.read(entry.header_offset, _ZIP_LOCAL_HEADER.size)
        signature, name_length, extra_length = _ZIP_LOCAL_HEADER.unpack(header)
        if signature != b"PK\x03\x04":
            raise FormatError("has a damaged header", file=archive.label, element=entry.filename)
        start = entry.header_offset + len(header) + name_length + extra_length
        internal(archive).check_range(start, start + entry.compress_size)
        return start

    place = archive, find_start, entry.compress_size, _normalised(entry.filename)
    packed = Window(*place)
    if entry.flag_bits & 1:
        raise FormatError("is encrypted", file=packed.label, remedy="Unpack the archive first.")
    largest_checked = CHECKED_REMOTE_BYTES if archive.is_remote else CHECKED_LOCAL_BYTES
    if entry.compress_type == zipfile.ZIP_STORED and entry.file_size > largest_checked:
        return _LargeStoredMember(entry, *place)

    def unpack(only_head: bool) -> Iterator[Buffer]:
        return _verified(_zip_pieces(archive, entry, packed, only_head), entry, packed.label)

    return UnpackedFile(packed, unpack, packed.label, packed.name)


class _LargeStoredMember(Window):
    """Read by ranges. Its checksum is verified only when it is streamed or read whole."""

    def __init__(self, entry: zipfile.ZipInfo, *place: Any) -> None:
        super().__init__(*place)
        self._entry = entry

    def stream(self) -> Iterator[Buffer]:
        return _verified(super().stream(), self._entry, self.label)

    def read_all(self) -> bytes | bytearray:
        (data,) = _verified([super().read_all()], self._entry, self.label)
        return data


def _verified(pieces: Iterable[B], entry: zipfile.ZipInfo, label: str) -> Iterator[B]:
    size = checksum = 0
    for piece in pieces:
        size, checksum = size + len(piece), isal_zlib.crc32(piece, checksum)
        yield piece
    if (size, checksum) != (entry.file_size, entry.CRC):
        raise FormatError(f"the member {entry.filename!r} fails the archive's checksum", file=label)


def _zip_pieces(
    archive: File, entry: zipfile.ZipInfo, packed: File, only_head: bool
) -> Iterator[Buffer]:
    if entry.compress_type == zipfile.ZIP_STORED:
        yield from packed.stream()
    elif entry.compress_type == zipfile.ZIP_DEFLATED:
        yield from inflate(packed, raw_deflate, only_head)
    elif entry.compress_type == zipfile.ZIP_BZIP2:
        yield from inflate(packed, bz2.BZ2Decompressor, only_head)
    elif entry.compress_type == zipfile.ZIP_LZMA:
        with zipfile.ZipFile(archive.open()).open(entry) as member:
            yield from iter(partial(member.read1, PIECE_BYTES >> 10), b"")  # type: ignore[attr-defined]
    else:
        problem = f"uses zip compression method {entry.compress_type}"
        raise FormatError(problem, file=packed.label, remedy="Unpack the archive first.")


def _tar_members(file: File) -> dict[str, Callable[[], File]]:
    try:
        with tarfile.open(fileobj=file.open(), mode="r:") as archive:
            entries = {_normalised(entry.name): entry for entry in archive}
            end = archive.offset
        # tarfile takes a cut or damaged header for the end, which would hide the later members.
        if file.size < end + tarfile.BLOCKSIZE or any(file.read(end, tarfile.BLOCKSIZE)):
            raise tarfile.ReadError("no end marker")
    except tarfile.TarError as error:
        problem = f"is a truncated or damaged tar archive ({error})"
        raise TruncatedError(problem, file=file.label) from None
    members: dict[str, Callable[[], File]] = {}
    for path in entries:
        entry = _link_target(entries, path)
        if entry is not None and entry.issparse():
            members[path] = partial(_refuse_sparse_member, file, path)
        elif entry is not None and entry.isreg():
            members[path] = partial(file.window, entry.offset_data, entry.size, path)
    return members


def _refuse_sparse_member(file: File, path: str) -> File:
    problem = "is stored with holes (tar --sparse)"
    raise FormatError(problem, file=file.label, element=path, remedy="Unpack the archive first.")


def _link_target(entries: dict[str, tarfile.TarInfo], path: str) -> tarfile.TarInfo | None:
    """Follow links, but only to other members."""
    for _ in range(_MAX_LINKS_IN_A_ROW):
        entry = entries.get(path)
        if entry is None or not (entry.issym() or entry.islnk()):
            return entry
        base = posixpath.dirname(path) if entry.issym() else ""
        path = posixpath.normpath(posixpath.join(base, entry.linkname))
    return None
