"""A target behind fsspec: built in the temporary folder, and uploaded once it is complete."""

from __future__ import annotations

import posixpath
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fsspec.callbacks import Callback

from cellxr._base.errors import CellxrError, NotFoundError, RefusedError
from cellxr._base.progress import tracking
from cellxr._base.settings import settings
from cellxr._base.spelling import target_options_name
from cellxr._base.threads import concurrently, prefetched
from cellxr._registry.writer import Writer
from cellxr._source.generic import GenericService
from cellxr._source.reply import describe
from cellxr._write.buckets import (
    MAX_UPLOADS,
    is_refusal,
    lacks_permission,
    s3_kind_by_listing,
    status_of,
)
from cellxr._write.staging import staging_in
from cellxr._write.target import UNFINISHED, ExistsError, Kind, Target, WriteError, writing

#: In these stores an object appears only when its upload completes, and there are no real folders.
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az"}
PART_BYTES = 8 << 20
#: Parts of one upload. S3 allows 10,000.
MAX_PARTS = 9000


class RemoteTarget(Target):
    is_remote = True

    def __init__(self, fs: Any, path: str) -> None:
        self._fs, self._service = fs, GenericService(fs)
        self.path = path.rstrip("/")
        self.label, self.name = self._service.label(path), self._service.name(path)
        self._is_object_store = self._service.protocol in _OBJECT_STORES
        #: Whether the user may not look at what is there, and so can only try to create it.
        self._is_hidden = False

    @contextmanager
    def _requesting(self) -> Iterator[None]:
        """The libraries' exceptions may quote secrets, so none of them is passed on."""
        try:
            yield
            return
        except CellxrError:
            raise
        except Exception as error:
            failure = self._failure(error)
        raise failure from None

    def _failure(self, error: Exception) -> CellxrError:
        reason = self._service.redact_secrets(describe(error))
        if isinstance(error, FileExistsError):
            problem = "already exists" if self._is_hidden else "has just been created by another"
            return ExistsError(problem, file=self.label)
        if is_refusal(error):
            problem = f"access was refused ({reason})"
            remedy = f"Pass credentials that may write there as {target_options_name()}."
            return RefusedError(problem, file=self.label, remedy=remedy)
        if isinstance(error, FileNotFoundError):
            return NotFoundError(f"no such bucket or folder ({reason})", file=self.label)
        remedy = f"Check the connection, the URL and {target_options_name()}."
        return WriteError(f"cannot be written ({reason})", file=self.label, remedy=remedy)

    def kind(self) -> Kind | None:
        with self._requesting():
            self._fs.invalidate_cache()
            try:
                return self._look()
            except Exception as error:
                if not (self._is_object_store and lacks_permission(error)):
                    raise
        self._is_hidden = True
        return None

    def _look(self) -> Kind | None:
        is_s3 = self._service.protocol == "s3"
        try:
            return "folder" if self._fs.info(self.path)["type"] == "directory" else "file"
        except PermissionError:
            if not is_s3:
                raise
            return s3_kind_by_listing(self._fs, self.path)
        except FileNotFoundError:
            if is_s3:
                # Better to learn of a wrong bucket before the work than after it.
                with suppress(PermissionError):
                    self._fs.call_s3("head_bucket", Bucket=self._fs.split_path(self.path)[0])
        return None

    def names(self) -> list[str]:
        with self._requesting(), suppress(FileNotFoundError):
            self._fs.invalidate_cache()
            paths = {path.strip("/") for path in self._fs.ls(self.path, detail=False)}
            return sorted(map(posixpath.basename, paths - {self.path.strip("/")}))
        return []

    def child(self, name: str) -> Target:
        return RemoteTarget(self._fs, f"{self.path}/{name}")

    @contextmanager
    def staging(self) -> Iterator[Path]:
        parent = Path(tempfile.gettempdir())
        with writing(self.label, f"{parent} (TMPDIR)"), staging_in(parent) as folder:
            yield folder

    def publish(self, staged: Path, writer: Writer, overwrite: bool) -> None:
        replaces = self.check_replaceable(writer, overwrite)
        if not staged.is_dir():
            with self._requesting(), self._uploading([staged]) as advance:
                self._put_whole(staged, self.path, advance, exclusive=not overwrite)
            return
        with self._requesting():
            old = self._objects() if replaces else set()
            self._claim(staged, writer.markers, overwrite)
        try:
            with self._requesting():
                self._upload_store(staged, writer.markers, old)
        except BaseException as error:
            if replaces:
                _keep(staged, self.name, error)
            raise

    def _claim(self, staged: Path, markers: Sequence[str], overwrite: bool) -> None:
        """Mark the store as being written by us. Raises if another writer got there first."""
        claim = staged.with_name(UNFINISHED)
        claim.write_text(f"cellxr is writing this store ({uuid.uuid4().hex}).\n")
        if not self._is_hidden:
            self._put_whole(claim, self._key(UNFINISHED), lambda _: None, exclusive=not overwrite)
            return
        # We may not list the target, so the only test for an existing store is to create its marker
        # file exclusively. The real marker replaces this one at the end.
        for name in markers:
            if (staged / name).is_file():
                try:
                    self._put_whole(claim, self._key(name), lambda _: None, exclusive=True)
                except FileExistsError:
                    problem = "already exists, and cannot be replaced by one who may not list it"
                    remedy = "Choose another name."
                    raise ExistsError(problem, file=self.label, remedy=remedy) from None

    def _upload_store(self, staged: Path, markers: Sequence[str], old: set[str]) -> None:
        """Upload the store so that readers do not recognise it until it is complete."""
        files = {p.relative_to(staged).as_posix(): p for p in staged.rglob("*") if p.is_file()}
        self._remove(old.intersection(markers))
        self._remove(old - {*markers, *files, UNFINISHED})
        with self._uploading(list(files.values())) as advance:

            def put(name: str) -> None:
                self._put(files[name], self._key(name), advance, parts_at_once=2)

            # Each holds up to two parts in memory.
            at_once = min(max(1, settings.memory_budget // (2 * PART_BYTES)), MAX_UPLOADS)
            rest = sorted(files.keys() - set(markers))
            for _ in prefetched(put, rest, at_once if self._is_object_store else 1):
                pass
            for name in files.keys() & set(markers):
                self._put_whole(files[name], self._key(name), advance, exclusive=False)
        if not self._is_hidden:
            self._remove({UNFINISHED})

    def _key(self, name: str) -> str:
        return f"{self.path}/{name}"

    def _objects(self) -> set[str]:
        prefix = f"{self.path.strip('/')}/"
        paths = (path.lstrip("/") for path in self._fs.find(self.path))
        return {path.removeprefix(prefix) for path in paths if path.startswith(prefix)} - {""}

    def _remove(self, names: set[str]) -> None:
        # `rm` would take the names for patterns, and on S3 it ignores failures.
        keys = map(self._key, sorted(names))
        concurrently(self._fs.rm_file, keys, enabled=self._is_object_store)

    def _uploading(self, files: list[Path]) -> Any:
        return tracking(f"uploading {self.name}", sum(file.stat().st_size for file in files))

    def _put_whole(
        self, file: Path, key: str, advance: Callable[[int], object], *, exclusive: bool
    ) -> None:
        """Upload a file so that it is never seen in part."""
        if self._is_object_store:
            (self._create if exclusive else self._put)(file, key, advance)
            return
        temporary = posixpath.join(posixpath.dirname(key), f".cellxr-{uuid.uuid4().hex}.partial")
        try:
            self._put(file, temporary, advance)
            if exclusive and self._fs.exists(key):
                raise FileExistsError(key)
            self._fs.mv(temporary, key)
        except BaseException:
            with suppress(Exception):
                self._fs.rm_file(temporary)
            raise

    def _create(self, file: Path, key: str, advance: Callable[[int], object]) -> None:
        """Upload an object unless there is one."""
        try:
            self._put(file, key, advance, mode="create")
        except Exception as error:
            if status_of(error) == 501:  # the service has no conditional writes
                if self._is_hidden:
                    problem = "may exist, and the service can neither show that nor protect it"
                    raise ExistsError(problem, file=self.label) from None
                if RemoteTarget(self._fs, key).kind() is not None:
                    raise FileExistsError(key) from None
                self._put(file, key, lambda _: None)
            elif not isinstance(error, FileExistsError) and status_of(error) != 412:
                raise
            elif not self._holds(key, file):
                raise FileExistsError(key) from None

    def _holds(self, key: str, file: Path) -> bool:
        """Whether the object at `key` equals `file`.

        A write can succeed although its reply is an error, and the retry then finds its own object.
        """
        self._fs.invalidate_cache()
        with suppress(Exception), file.open("rb") as ours:
            size = file.stat().st_size
            return self._fs.size(key) == size and all(
                ours.read(PART_BYTES) == self._fs.cat_file(key, start=at, end=at + PART_BYTES)
                for at in range(0, size, PART_BYTES)
            )
        return False

    def _put(
        self,
        file: Path,
        key: str,
        advance: Callable[[int], object],
        parts_at_once: int = MAX_UPLOADS,
        **options: Any,
    ) -> None:
        if self._service.protocol == "s3":
            part = max(PART_BYTES, -(-file.stat().st_size // MAX_PARTS))
            at_once = min(parts_at_once, max(1, settings.memory_budget // part))
            options |= {"chunksize": part, "max_concurrency": at_once}
        elif not self._is_object_store:
            self._fs.makedirs(posixpath.dirname(key), exist_ok=True)
        self._fs.put_file(str(file), key, callback=_Progress(advance), **options)


class _Progress(Callback):
    def __init__(self, advance: Callable[[int], object]) -> None:
        super().__init__()
        self._advance = advance

    def relative_update(self, inc: int = 1) -> None:
        self._advance(inc)


def _keep(staged: Path, name: str, error: BaseException) -> None:
    """Save the new store from the staging folder, since the old one may already be deleted."""
    with suppress(OSError):
        kept = staged.rename(Path(tempfile.mkdtemp(prefix="cellxr-")) / name)
        note = f"The complete new store is kept in {kept}."
        if isinstance(error, CellxrError):
            error.remedy = f"{error.remedy} {note}"
        else:
            error.add_note(note)
