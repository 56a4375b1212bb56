"""Reads a header and checks it against itself and the file's length."""

from __future__ import annotations

from itertools import pairwise

from cellxr import FormatError, Report
from cellxr.plugin import File, TruncatedError, warn

from cellxr_korg._header import (
    ALIGNMENT,
    ENDIAN_TAG,
    HEADER_SIZE,
    MAGIC,
    RESERVED,
    VERSION,
    Header,
    checksum,
)


def read_header(file: File) -> Header:
    """The header of a file in which every section has a place of its own."""
    raw = file.head(HEADER_SIZE)
    if not MAGIC.startswith(raw[:4]):
        problem = f"the magic should be {MAGIC!r}, but the file starts with {raw[:16]!r}"
        raise _fault(file, problem, "Check that this is a KORG file.")
    if len(raw) < HEADER_SIZE:
        problem = f"is truncated: it has {len(raw)} bytes, and the header takes {HEADER_SIZE}"
        raise TruncatedError(problem, file=file.label, element="header")
    header = Header.unpack(raw)
    _check_identity(file, header)
    if header.header_crc64 != (computed := checksum(raw)):
        problem = f"header_crc64 is {header.header_crc64:#x}, but its bytes give {computed:#x}"
        raise _fault(file, problem)
    _check_length(file, header)
    _check_sections(file, header)
    _check_extensions(file, header)
    return header


def report_harmless_breaches(file: File, header: Header, report: Report, element: str) -> None:
    """The rules for writers that the specification does not ask a reader to enforce."""
    if header.version_minor != VERSION[1]:
        report.warning(element, f"version_minor is {header.version_minor}, and is read as 0")
    elif any(file.head(HEADER_SIZE)[RESERVED]):
        report.error(element, f"the reserved bytes, from offset {RESERVED.start}, are not all zero")
    offsets = [section.offset for section in header.sections if section.size]
    if offsets != sorted(offsets):
        report.warning(element, "the sections are not in the order of the specification")


def _fault(file: File, problem: str, remedy: str | None = None) -> FormatError:
    return FormatError(problem, file=file.label, element="header", remedy=remedy)


def _check_identity(file: File, header: Header) -> None:
    # First, since the other byte order would garble the version.
    if header.endian_tag != ENDIAN_TAG:
        problem = f"endian_tag is {header.endian_tag:#010x}, not the little-endian {ENDIAN_TAG:#x}"
        raise _fault(file, problem)
    if header.version_major != VERSION[0]:
        problem = f"version_major is {header.version_major}, and only {VERSION[0]} is supported"
        raise _fault(file, problem, "Upgrade cellxr, or write the file as version 1.")
    if header.header_size != HEADER_SIZE:
        raise _fault(file, f"header_size is {header.header_size}, not {HEADER_SIZE}")


def _check_length(file: File, header: Header) -> None:
    problem = f"file_bytes is {header.file_bytes:,}, but the file has {file.size:,} bytes"
    if header.file_bytes > file.size:
        raise TruncatedError(f"is truncated: {problem}", file=file.label, element="header")
    if header.file_bytes < file.size:
        raise _fault(file, problem)


def _check_sections(file: File, header: Header) -> None:
    for section in header.sections:
        where = f"the {section.name} section at offset {section.offset:,}"
        if section.offset < HEADER_SIZE:
            raise _fault(file, f"{where} is out of bounds: it lies inside the header")
        if section.end > header.file_bytes:
            ends = f"it ends at {section.end:,}, and the file at {header.file_bytes:,}"
            raise _fault(file, f"{where} is out of bounds: {ends}")
        if section.offset % ALIGNMENT:
            raise _fault(file, f"{where} is not aligned to {ALIGNMENT} bytes")
    filled = sorted((s for s in header.sections if s.size), key=lambda section: section.offset)
    for first, second in pairwise(filled):
        if first.end > second.offset:
            pair = f"the {first.name} and {second.name} sections"
            raise _fault(file, f"{pair} overlap at offset {second.offset:,}")


def _check_extensions(file: File, header: Header) -> None:
    """Fields that version 1.0 leaves at zero, and that a later minor version may use."""
    version = f"version {header.version_major}.{header.version_minor}"
    if header.version_minor == VERSION[1]:
        for field in ("n_blocks", "blocks_offset", "data_crc64"):
            if value := getattr(header, field):
                raise _fault(file, f"{field} is {value:,}, but must be 0 in {version}")
    if header.n_blocks:
        offset = header.blocks_offset
        is_taken = any(section.offset <= offset < section.end for section in header.sections)
        if is_taken or not HEADER_SIZE <= offset < header.file_bytes:
            raise _fault(file, f"blocks_offset {offset:,} is not a free place within the file")
        warn(file.label, "header", f"the optional blocks of {version} are not read")
    if header.data_crc64:
        warn(file.label, "header", f"the data_crc64 of {version} is not checked")
