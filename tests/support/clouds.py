"""Mocks of S3, Google Cloud Storage, Azure and the Hugging Face Hub, for their real clients.

Each serves the folder `root` under the URL `prefix`, to a client that is given `options`.
"""

import base64
import hashlib
import html
import json
import os
import re
from email.utils import formatdate
from urllib.parse import quote

from .hosts import Host, Response, send_file
from .servers import etag, list_objects

# The clients read these when they are imported. They keep each from looking for credentials, and
# gcsfs from asking Google's own servers about a bucket.
os.environ.update(
    GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",
    NO_GCE_CHECK="true",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_HUB_DISABLE_IMPLICIT_TOKEN="1",
    HF_ENDPOINT="http://127.0.0.1:9",
)


class Cloud(Host):
    def __init__(self, root):
        root.mkdir(exist_ok=True)
        self.root = root
        super().__init__(self._answer)

    def children(self, prefix, delimiter="/"):
        """The keys of the files, and of the folders, that a listing of `prefix` gives."""
        keys = (p.relative_to(self.root).as_posix() for p in self.root.rglob("*") if p.is_file())
        keys = [key for key in keys if key.startswith(prefix)]
        deep = {key for key in keys if delimiter and "/" in key[len(prefix) :]}
        folders = {key[: key.index("/", len(prefix)) + 1] for key in deep}
        return sorted(set(keys) - deep), sorted(folders)

    def store(self, key, data):
        (self.root / key).parent.mkdir(parents=True, exist_ok=True)
        (self.root / key).write_bytes(data)


def xml_error(status, code):
    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
    return Response(status, body, {"Content-Type": "application/xml", "x-ms-error-code": code})


def as_json(value, status=200):
    return Response(status, json.dumps(value).encode(), {"Content-Type": "application/json"})


class S3(Cloud):
    prefix = "s3://bucket"

    @property
    def options(self):
        plain_bodies = {"request_checksum_calculation": "when_required"}
        return {"anon": True, "endpoint_url": self.url, "config_kwargs": plain_bodies}

    def _answer(self, request):
        key = request.path.removeprefix("/bucket").lstrip("/")
        if not key:
            return Response(200, list_objects(self.root, request.query))
        if request.method == "PUT":
            if "if-none-match" in request.headers and (self.root / key).exists():
                return xml_error(412, "PreconditionFailed")
            self.store(key, request.body)
            return Response(200, b"", {"ETag": '"new"'})
        if request.method == "DELETE":
            (self.root / key).unlink(missing_ok=True)
            return Response(204)
        return send_file(request, self.root / key)


class Gcs(Cloud):
    prefix = "gs://bucket"
    #: Editing an object's metadata raises this, and with it the ETag and the time.
    metageneration = 1

    @property
    def options(self):
        return {"token": "anon", "endpoint_url": self.url, "project": "none"}

    def _answer(self, request):
        key = request.path.partition("/b/bucket/o")[2].lstrip("/")
        file = self.root / key
        if request.method == "POST":
            _, description, content, _ = request.body.split(b"--==0==")
            key = json.loads(description.partition(b"\n\n")[2])["name"]
            if "ifGenerationMatch" in request.query and (self.root / key).exists():
                return Response(412)
            self.store(key, content.partition(b"\n\n")[2][:-1])
            return as_json(self._describe(key))
        if not key:
            query = request.query
            files, folders = self.children(query.get("prefix", ""), query.get("delimiter"))
            start = int(query.get("pageToken", 0))
            page = {"kind": "storage#objects", "prefixes": [] if start else folders}
            page["items"] = [self._describe(key) for key in files[start : start + 3]]
            return as_json(page | ({"nextPageToken": start + 3} if files[start + 3 :] else {}))
        if not file.is_file():
            return Response(404)
        if request.method == "DELETE":
            file.unlink()
            return Response(204)
        if request.query.get("alt") != "media":
            return as_json(self._describe(key))
        stat = file.stat()
        headers = {"x-goog-generation": stat.st_mtime_ns, "ETag": f"e{self.metageneration}"}
        headers["Last-Modified"] = formatdate(stat.st_mtime + self.metageneration - 1, usegmt=True)
        return send_file(request, file, headers)

    def _describe(self, key):
        stat = (self.root / key).stat()
        return {"name": key, "size": str(stat.st_size), "generation": str(stat.st_mtime_ns)}


class Azure(Cloud):
    prefix = "az://box"

    @property
    def options(self):
        key = base64.b64encode(b"dummy").decode()
        parts = f"AccountName=account;AccountKey={key};BlobEndpoint={self.url}/account"
        return {"connection_string": f"DefaultEndpointsProtocol=http;{parts}", "anon": True}

    def _answer(self, request):
        key = request.path.removeprefix("/account/box").lstrip("/")
        file = self.root / key
        if not key:
            return self._list(request.query)
        if request.method == "PUT":
            if "if-none-match" in request.headers and file.exists():
                return xml_error(409, "BlobAlreadyExists")
            self.store(key, request.body)
            return Response(201)
        if not file.is_file():
            return xml_error(404, "BlobNotFound")
        if request.method == "DELETE":
            file.unlink()
            return Response(202)
        has_range = not request.headers.get("range", "").startswith("bytes=-")
        headers = {"x-ms-blob-type": "BlockBlob", "x-ms-request-id": "1"}
        return send_file(request, file, headers, ranges=has_range)

    def _list(self, query):
        prefix = query.get("prefix", "")
        files, folders = self.children(prefix, query.get("delimiter"))
        parts = [f"<BlobPrefix><Name>{html.escape(key)}</Name></BlobPrefix>" for key in folders]
        for key in files:
            stat = (self.root / key).stat()
            unquoted = etag(stat).strip('"')
            facts = f"<Etag>{unquoted}</Etag><Content-Length>{stat.st_size}</Content-Length>"
            facts += "<BlobType>BlockBlob</BlobType>"
            name = f"<Name>{html.escape(key)}</Name>"
            parts.append(f"<Blob>{name}<Properties>{facts}</Properties><Metadata/></Blob>")
        page = (
            f'<EnumerationResults ServiceEndpoint="{self.url}/account" ContainerName="box">'
            f"<Prefix>{html.escape(prefix)}</Prefix><Delimiter>/</Delimiter>"
            f"<Blobs>{''.join(parts)}</Blobs><NextMarker/></EnumerationResults>"
        )
        return Response(200, page.encode(), {"Content-Type": "application/xml"})


class Hub(Cloud):
    """Redirects to a download server, whose signature covers the spelling of the link."""

    prefix = "hf://datasets/lab/atlas"
    SIGNATURE = "?policy=a%7Eb%2Fc%3D"

    def __init__(self, root):
        super().__init__(root)
        #: Each commit's files. `root` holds those of the last.
        self.commits = {"1" * 40: root}

    @property
    def options(self):
        return {"token": False, "endpoint": self.url}

    @property
    def api_calls(self):
        return sum(request.path.startswith("/api/") for request in self.log)

    def _answer(self, request):
        if match := re.fullmatch(r"/api/datasets/lab/atlas/tree/main/?(.*)", request.path):
            files, folders = self.children(match[1] and f"{match[1]}/")
            entries = [{"type": "file", "path": key, "size": 1, "oid": "0"} for key in files]
            entries += [{"type": "directory", "path": key[:-1], "oid": "0"} for key in folders]
            return as_json(entries) if entries else _hub_error("EntryNotFound")
        if request.path.startswith("/api/datasets/lab/atlas"):
            return as_json({"id": "lab/atlas"})
        if match := re.fullmatch(r"/datasets/lab/atlas/resolve/(\w+)/(.*)", request.path):
            commit = list(self.commits)[-1] if match[1] == "main" else match[1]
            if not (file := self.commits[commit] / match[2]).is_file():
                return _hub_error("EntryNotFound", {"X-Repo-Commit": commit})
            headers = {"Location": f"/cdn/{commit}/{quote(match[2])}{self.SIGNATURE}"}
            headers["X-Linked-Etag"] = f'"{hashlib.sha256(file.read_bytes()).hexdigest()}"'
            return Response(302, b"", headers | {"X-Repo-Commit": commit})
        if match := re.fullmatch(r"/cdn/(\w+)/(.*)", request.path):
            if not request.target.endswith(self.SIGNATURE):
                return Response(403)
            undated = {"ETag": None, "Last-Modified": None}
            return send_file(request, self.commits[match[1]] / match[2], undated)
        return _hub_error("RepoNotFound")


def _hub_error(code, headers=None):
    return Response(404, b"", {"X-Error-Code": code, **(headers or {})})
