"""SFTP. fsspec logs in, and we use its paramiko client, which can ask for many blocks at once."""

from __future__ import annotations

import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import fsspec
import paramiko

from cellxr._base.errors import CredentialsError, NotFoundError, RefusedError
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.reply import Reply, TransientError, Version, describe, unrequestable
from cellxr._source.sessions import SessionService, within

#: The most that every server sends in one packet.
_BLOCK_BYTES = 32 << 10


class SftpService(SessionService):
    def __init__(self, options: Mapping[str, Any], path: str) -> None:
        super().__init__("sftp", options)

    def _log_in(self) -> Any:
        options = {"timeout": settings.timeout, **self.options, "skip_instance_cache": True}
        try:
            connection = fsspec.filesystem("sftp", **options)
        except (paramiko.AuthenticationException, paramiko.BadHostKeyException) as error:
            raise CredentialsError(f"the login failed ({describe(error)})") from None
        connection.ftp.get_channel().settimeout(settings.timeout)
        return connection

    @staticmethod
    def _close(connection: Any) -> None:
        connection.client.close()

    def _read(self, connection: Any, path: str, start: int, stop: int | None) -> Reply:
        with _definite_answers():
            status = connection.ftp.stat(path)
            if stat.S_ISDIR(status.st_mode):
                raise IsADirectoryError(path)
            file = connection.ftp.open(path, "rb")
        version = _version(status)
        start, stop = within(version.size, start, stop)
        blocks = [(at, min(_BLOCK_BYTES, stop - at)) for at in range(start, stop, _BLOCK_BYTES)]
        with file:
            data = b"".join(file.readv(blocks)) if blocks else b""
            if len(data) != stop - start or _version(file.stat()) != version:
                raise TransientError("it changed while it was read")
        return Reply(data, start, version)

    def _list(self, connection: Any, path: str) -> Listing:
        with _definite_answers():
            entries = connection.ftp.listdir_attr(path)
        folders = {entry.filename for entry in entries if stat.S_ISDIR(entry.st_mode)}
        return Listing(sorted({entry.filename for entry in entries} - folders), sorted(folders))

    def _translate_error(self, error: Exception) -> Exception:
        is_network = isinstance(error, OSError | EOFError | paramiko.SSHException)
        if is_network and not isinstance(error, FileNotFoundError):  # of a key file
            return TransientError(describe(error))
        return unrequestable(error)


def _version(status: Any) -> Version:
    return Version(status.st_size, None, status.st_mtime)


@contextmanager
def _definite_answers() -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, IsADirectoryError):
        raise NotFoundError("no such file") from None
    except PermissionError:
        raise RefusedError("permission denied") from None
