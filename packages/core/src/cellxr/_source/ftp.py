"""FTP. fsspec logs in, and we send the commands.

Its own calls take a listing that failed for an empty one, and so a file for absent.
"""

from __future__ import annotations

import ftplib
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import fsspec

from cellxr._base.errors import CredentialsError, NotFoundError, RefusedError
from cellxr._base.settings import settings
from cellxr._source.file import Buffer
from cellxr._source.folder import Listing
from cellxr._source.reply import Reply, TransientError, Version, describe, unrequestable
from cellxr._source.sessions import SessionService, within
from cellxr._source.spool import Spool

#: Status 550 stands for a refusal too, so only these words prove that a file is absent.
_ABSENT = re.compile(r"550\b.*\b(no such file|not found|cannot find|not exist)", re.I | re.S)
_UNKNOWN_COMMAND = ("500", "501", "502", "504")


class FtpService(SessionService):
    def __init__(self, options: Mapping[str, Any], path: str) -> None:
        super().__init__("ftp", options)

    def _log_in(self) -> Any:
        options = {"timeout": settings.timeout, **self.options, "skip_instance_cache": True}
        try:
            return fsspec.filesystem("ftp", **options)
        except ftplib.error_perm as error:
            remedy = "Check the username and password."
            raise CredentialsError(f"the login was refused ({error})", remedy=remedy) from None

    @staticmethod
    def _close(connection: Any) -> None:
        connection.ftp.close()

    def _read(self, connection: Any, path: str, start: int, stop: int | None) -> Reply:
        ftp = connection.ftp
        ftp.voidcmd("TYPE I")
        version = _version(ftp, path)
        start, stop = within(version.size, start, stop)
        if start == stop:
            return Reply(b"", start, version)
        try:
            data = _transfer(ftp, path, start, stop)
        except ftplib.error_perm as error:
            if not str(error).startswith(_UNKNOWN_COMMAND):
                raise
            start, data = 0, _transfer(ftp, path, 0, version.size)  # it cannot start at an offset
        if _version(ftp, path) != version:
            raise TransientError("it changed while it was read")
        return Reply(data, start, version)

    def _list(self, connection: Any, path: str) -> Listing:
        return _listing(connection.ftp, path)

    def _translate_error(self, error: Exception) -> Exception:
        if isinstance(error, ftplib.error_perm):
            return RefusedError(f"access was refused ({error})")
        if isinstance(error, ftplib.all_errors):
            return TransientError(describe(error))
        return unrequestable(error)


def _version(ftp: ftplib.FTP, path: str) -> Version:
    try:
        size = ftp.size(path)
    except ftplib.error_perm as error:
        if _ABSENT.match(str(error)) or not _is_listed(ftp, path, "files"):
            raise NotFoundError("no such file") from None
        raise
    if size is None:
        raise TransientError("the server did not give its size")
    with suppress(ftplib.error_perm, ValueError):
        stamp = ftp.sendcmd(f"MDTM {path}")[4:].strip()
        modified = datetime.strptime(stamp[:14], "%Y%m%d%H%M%S").replace(tzinfo=UTC)
        return Version(size, stamp, modified.timestamp())
    return Version(size)


def _transfer(ftp: ftplib.FTP, path: str, start: int, stop: int) -> Buffer:
    with Spool() as spool:
        left = stop - start
        with ftp.transfercmd(f"RETR {path}", start or None) as channel:
            while left and (piece := channel.recv(min(left, 1 << 20))):
                spool.write(piece)
                left -= len(piece)
        # The server complains if we hung up before the end of the file.
        with suppress(ftplib.error_temp, ftplib.error_perm):
            ftp.voidresp()
        if left:
            raise TransientError(f"the transfer ended {left:,} bytes early")
        return spool.finish()


def _is_listed(ftp: ftplib.FTP, path: str, kind: str) -> bool:
    """Whether `path` is among the "files" or the "folders" of the folder above it."""
    parent, _, name = path.rpartition("/")
    try:
        return name in getattr(_listing(ftp, parent or "/"), kind)
    except NotFoundError:
        return False


def _listing(ftp: ftplib.FTP, path: str) -> Listing:
    try:
        ftp.cwd(path)  # some servers list a folder that they cannot open as empty
    except ftplib.error_perm as error:
        if _ABSENT.match(str(error)) or (path != "/" and not _is_listed(ftp, path, "folders")):
            raise NotFoundError("no such folder") from None
        raise
    try:
        kinds = {name: facts.get("type", "").lower() for name, facts in ftp.mlsd()}
    except ftplib.error_perm as error:
        if not str(error).startswith(_UNKNOWN_COMMAND):
            raise
        kinds = _long_listing(ftp)
    kinds = {n: k for n, k in kinds.items() if k not in ("cdir", "pdir") and n not in (".", "..")}
    return Listing(
        sorted(name for name, kind in kinds.items() if kind != "dir"),
        sorted(name for name, kind in kinds.items() if kind == "dir"),
    )


def _long_listing(ftp: ftplib.FTP) -> dict[str, str]:
    """For a server without MLSD, from lines like those of `ls -la`."""
    lines: list[str] = []
    if "failed" in ftp.retrlines("LIST -a", lines.append):  # vsftpd says so with status 226
        raise ftplib.error_perm("550 The folder cannot be listed.")
    rows = [row for line in lines if len(row := line.split(maxsplit=8)) == 9]
    if not rows and any(not line.startswith("total") for line in lines):
        raise ftplib.error_perm("550 The listing is in an unknown format.")
    return {row[8].partition(" -> ")[0]: "dir" if row[0][0] == "d" else "file" for row in rows}
