"""The Hugging Face Hub. huggingface_hub gives the address and the token, and we send the requests.

Its own file system spends an API call on each file, and the Hub allows few of those.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar
from urllib.parse import quote

import fsspec
from huggingface_hub import constants, hf_hub_url
from huggingface_hub.utils import build_hf_headers

from cellxr._base.errors import CredentialsError, NotFoundError, SourceError
from cellxr._source.folder import Listing
from cellxr._source.generic import translate_error
from cellxr._source.http import HttpAndFilesystem, HttpService, host_of, http_client, user_agent
from cellxr._source.reply import Reply, TransientError, error_for_status
from cellxr._source.service import Service, in_thread, listing_of

T = TypeVar("T")
_REFUSAL_REMEDY = "For a private or gated repository, run `hf auth login` or set HF_TOKEN."


class HuggingFaceService(HttpService):
    may_have_mirrors = False
    label, name, child, parent = Service.label, Service.name, Service.child, Service.parent
    is_folder = Service.is_folder

    def __init__(self, options: Mapping[str, Any], path: str) -> None:
        options = dict(options)
        if options.pop("anon", False):
            options["token"] = False
        super().__init__("hf", options, host_of(options.get("endpoint") or constants.ENDPOINT))
        self._opened_path = path
        #: The commit that was opened. Files have no dates here, so reading all from one commit is
        #: the only way to avoid mixing versions.
        self._commit: str | None = None

    def _connect(self) -> HttpAndFilesystem:
        fs = fsspec.filesystem("hf", **{**self.options, "skip_instance_cache": True})
        return HttpAndFilesystem(fs, http_client({}))

    def _note_headers(self, headers: Mapping[str, str]) -> None:
        super()._note_headers(headers)
        self._commit = self._commit or headers.get("x-repo-commit")

    def _error_for(self, response: Any, url: str) -> Exception:
        code = response.headers.get("x-error-code", "")
        if response.status == 404 and response.history and not code:
            return TransientError("the Hub has the file, but its download server answered 404")
        if response.status == 404 and code not in ("", "EntryNotFound"):
            return SourceError(f"the Hub answered {code}", remedy="Check the URL.")
        return error_for_status(response.status, code, _REFUSAL_REMEDY, response.headers)

    async def get(
        self, client: HttpAndFilesystem, path: str, start: int, stop: int | None
    ) -> Reply:
        url, headers = await _call(self._address, client.fs, path)
        return await self._get(client.http, url, start, stop, headers)

    def _address(self, fs: Any, path: str) -> tuple[str, dict[str, str]]:
        found = _resolved(fs, path)
        if hasattr(found, "bucket_id"):
            url = f"{fs.endpoint}/buckets/{found.bucket_id}/resolve/{quote(found.path)}"
        elif not found.path_in_repo:
            raise IsADirectoryError(path)
        else:
            revision = found.revision if path == self._opened_path else self._commit
            url = hf_hub_url(
                found.repo_id,
                found.path_in_repo,
                repo_type=found.repo_type,
                revision=revision or found.revision,
                endpoint=fs.endpoint,
            )
        return url, build_hf_headers(token=fs.token, user_agent=user_agent())

    async def list(self, client: HttpAndFilesystem, path: str) -> Listing | None:
        path = path.rstrip("/")
        await _call(_resolved, client.fs, path)
        try:
            entries = await _call(lambda: client.fs.ls(path, refresh=True))
        except NotFoundError:
            return Listing([], [])
        return listing_of(entries, path)


def _resolved(fs: Any, path: str) -> Any:
    """The repository, revision and file in a path. It takes an API call for each repository."""
    try:
        return fs.resolve_path(path)
    except FileNotFoundError:
        problem = "no such repository or revision, or it is private"
        raise CredentialsError(problem, remedy=f"Check the URL. {_REFUSAL_REMEDY}") from None


async def _call(function: Callable[..., T], *args: Any) -> T:
    try:
        return await in_thread(function, *args)
    except SourceError:
        raise
    except Exception as error:
        raise translate_error(error, _REFUSAL_REMEDY) from None
