"""Recognises what a failed download leaves in place of data, such as a login page."""

from __future__ import annotations

from cellxr._base.errors import FormatError, TruncatedError
from cellxr._source.file import File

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
