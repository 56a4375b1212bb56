"""Recognises what is no count matrix: what a failed download leaves, and other kinds of file."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

from cellxr._base.errors import FormatError, TruncatedError
from cellxr._source.file import File

if TYPE_CHECKING:
    from cellxr._source.source import Source

_SIGNATURES = (b"\x89HDF\r\n\x1a\n", b"PK\x03\x04", b"\x1f\x8b\x08")
HTML_PROBLEM = "is an HTML page, not a data file"
HTML_REMEDY = "The link probably leads to a login, error or preview page: use the direct one."


def _text_start(head: bytes) -> bytes:
    return head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()


def is_html(head: bytes) -> bool:
    start = _text_start(head)
    return start.startswith((b"<!doctype html", b"<html", b"<head", b"<body")) or (
        start.startswith(b"<") and b"<html" in start
    )


def refuse_non_data(file: File) -> None:
    """Raise if `file` is plainly no data file."""
    head = file.head(512)
    if not head:
        problem, remedy = "is empty", "The download or copy probably failed: fetch the file again."
    elif any(len(head) < len(magic) and magic.startswith(head) for magic in _SIGNATURES):
        raise TruncatedError("is truncated: it ends inside its signature", file=file.label)
    elif is_html(head):
        problem, remedy = HTML_PROBLEM, HTML_REMEDY
    elif head.startswith(b"version https://git-lfs"):
        problem, remedy = "is a Git LFS pointer, not the data", "Run `git lfs pull`."
    elif head.startswith(b"/annex/objects/"):
        problem, remedy = "is a git-annex pointer, not the data", "Run `git annex get`."
    elif _text_start(head).startswith((b"<?xml", b"<error")) and b"<error" in head.lower():
        problem, remedy = "is a server's XML error page, not a data file", "Download it again."
    else:
        return
    raise FormatError(problem, file=file.label, remedy=remedy)


class OtherKind(NamedTuple):
    name: str
    remedy: str
    #: Whether a user who opens its folder may have meant this file. For a picture, no.
    is_data: bool = True


_COUNT = "Count the reads first, with Cell Ranger, STARsolo or kallisto, and open the result."
_ELSEWHERE = "Look for the count matrix among the study's other files."
_EXPORT = "Save the counts as h5ad, MatrixMarket or CSV from a program that reads it."
_UNPACK = "Unpack it first."
_FILE_KINDS = {
    rb"BAM\x01": OtherKind("a BAM file of aligned reads", _COUNT),
    rb"CRAM[\x01-\x04]": OtherKind("a CRAM file of aligned reads", _COUNT),
    rb"@(HD\tVN|SQ\tSN):": OtherKind("a SAM file of aligned reads", _COUNT),
    rb"@[^\n]*\n[ACGTUNacgtun.]+(\r?\n\+|$)": OtherKind("a FASTQ file of reads", _COUNT),
    rb"BUS\0": OtherKind("a BUS file of reads", "Make a matrix of it with `bustools count`."),
    rb"(#[^\n]*\n)*[\w.]+\t\d+\t\d+\t\S*[ACGT]{8}\S*\t\d+\s": OtherKind(
        "a file of ATAC fragments",
        "Open the run's peak matrix, or count the fragments with Signac or SnapATAC2.",
    ),
    rb">[^\n]*\n[A-Za-z]{10}": OtherKind("a FASTA file of sequences", _ELSEWHERE, is_data=False),
    rb"##fileformat=VCF": OtherKind("a VCF file of variants", _ELSEWHERE),
    rb"\x26\xfc\x8f\x88": OtherKind("a bigWig coverage track", _ELSEWHERE),
    rb"%PDF-": OtherKind("a PDF document", _ELSEWHERE, is_data=False),
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]": OtherKind("an image", _ELSEWHERE, is_data=False),
    rb"PAR1": OtherKind("a Parquet table", _EXPORT, is_data=False),
    rb"ARROW1": OtherKind("an Arrow (Feather) table", _EXPORT),
    rb"\x93NUMPY": OtherKind("a NumPy array", _EXPORT),
    rb"MATLAB \d": OtherKind("a MATLAB file", _EXPORT),
    rb"\x80[\x04\x05]\x95": OtherKind("a Python pickle, which is unsafe to load", _EXPORT),
    rb"\xd0\xcf\x11\xe0": OtherKind("an Excel workbook or another Office file", _EXPORT),
    rb"\x28\xb5\x2f\xfd": OtherKind("compressed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf": OtherKind("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": OtherKind("a RAR archive", _UNPACK),
}
_SOMA = OtherKind("a TileDB-SOMA store", "Export it with `tiledbsoma.io.to_h5ad`, and open that.")
_FOLDER_KINDS = {
    "__tiledb_group.tdb": _SOMA,
    "__group": _SOMA,
    "[Content_Types].xml": OtherKind("an Excel workbook or another Office file", _EXPORT),
}
#: The comments at the top of a fragments file list every contig.
_HEAD_BYTES, _COMMENTED_HEAD_BYTES = 512, 32 << 10


def other_kind(source: Source) -> OtherKind | None:
    """What a source that no format reads is instead, where that is plain."""
    if source.folder is not None:
        listing = source.folder.list()
        names = () if listing is None else (*listing.files, *listing.folders)
        return next((_FOLDER_KINDS[name] for name in names if name in _FOLDER_KINDS), None)
    if (head := source.head(_HEAD_BYTES)).startswith(b"#"):
        head = source.head(_COMMENTED_HEAD_BYTES)
    return next((kind for start, kind in _FILE_KINDS.items() if re.match(start, head)), None)
