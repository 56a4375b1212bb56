"""Writing to buckets that fail, lack conditional writes, or let the user do little."""

import cellxr
import pytest
from support.clouds import S3, Azure, Gcs, xml_error

DENIED = xml_error(403, "AccessDenied")


@pytest.fixture
def bucket(request, tmp_path, monkeypatch):
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)
    with getattr(request, "param", S3)(tmp_path / "bucket") as bucket:
        yield bucket


everywhere = pytest.mark.parametrize("bucket", [S3, Gcs, Azure], indirect=True)


def convert(dataset, bucket, writer, **keywords):
    """Write to the bucket, and return the rows that are stored there."""
    url = f"{bucket.prefix}/x"
    cellxr.convert(dataset, url, to=writer.name, target_options=bucket.options, **keywords)
    return stored(bucket, writer)


def stored(bucket, writer):
    return (bucket.root / ("x/parts/rows" if writer.markers else "x")).read_bytes()


@everywhere
def test_a_target_is_replaced_only_when_asked(bucket, writer, dataset, counts):
    assert convert(dataset, bucket, writer) == counts.tobytes()
    with pytest.raises(FileExistsError):
        convert(dataset.isel(cell=[0]), bucket, writer)
    assert convert(dataset.isel(cell=[0]), bucket, writer, overwrite=True) == counts[0].tobytes()


@everywhere
def test_a_rival_that_wins_at_the_last_moment_is_kept(bucket, file_writer, dataset):
    bucket.intercept(lambda request: bucket.store("x", b"rival") if request.body else None)
    with pytest.raises(FileExistsError):
        convert(dataset, bucket, file_writer)
    assert stored(bucket, file_writer) == b"rival"


@everywhere
def test_a_refusal_is_named(bucket, file_writer, dataset):
    bucket.answer = lambda request: DENIED
    with pytest.raises(PermissionError, match="target_options"):
        convert(dataset, bucket, file_writer)


@pytest.mark.parametrize("fault", [(500, "InternalError"), (502, ""), (400, "RequestTimeout")])
def test_passing_faults_are_survived(bucket, folder_writer, dataset, counts, fault):
    seen = set()

    def fail_once(request):
        if request.method != "HEAD" and (key := (request.method, request.target)) not in seen:
            seen.add(key)
            return xml_error(*fault)
        return None

    bucket.intercept(fail_once)
    assert convert(dataset, bucket, folder_writer) == counts.tobytes()


@pytest.mark.parametrize("bucket", [Gcs, Azure], indirect=True)
def test_the_other_clients_repeat_an_upload_too(bucket, file_writer, dataset, counts, monkeypatch):
    policy = "azure.storage.blob._shared.policies_async.ExponentialRetry"
    monkeypatch.setattr(f"{policy}.get_backoff_time", lambda *_: 0)
    faults = [xml_error(503, "ServerBusy")]
    bucket.intercept(lambda request: request.body and faults and faults.pop())
    assert convert(dataset, bucket, file_writer) == counts.tobytes()
    assert not faults


def test_a_write_that_succeeded_despite_its_reply(bucket, writer, dataset, counts):
    answer, faults = bucket.answer, [xml_error(503, "ServiceUnavailable")]
    bucket.intercept(lambda r: r.method == "PUT" and faults and answer(r) and faults.pop())
    assert convert(dataset, bucket, writer) == counts.tobytes()


def test_a_service_without_conditional_writes(bucket, writer, dataset, counts):
    unknown = xml_error(501, "NotImplemented")
    bucket.intercept(lambda request: "if-none-match" in request.headers and unknown)
    assert convert(dataset, bucket, writer) == counts.tobytes()
    with pytest.raises(FileExistsError):
        convert(dataset, bucket, writer)


@everywhere
def test_a_user_who_may_only_put(bucket, writer, dataset, counts):
    bucket.intercept(lambda request: request.method not in ("PUT", "POST") and DENIED)
    assert convert(dataset, bucket, writer) == counts.tobytes()
    with pytest.raises(FileExistsError, match="already exists"):
        convert(dataset.isel(cell=[0]), bucket, writer)
    assert stored(bucket, writer) == counts.tobytes()
    assert not writer.markers or (bucket.root / "x/index").read_text() == "complete"


def test_a_user_who_may_list_but_not_get(bucket, writer, dataset, counts):
    bucket.intercept(lambda r: r.method in ("GET", "HEAD") and "prefix" not in r.query and DENIED)
    convert(dataset, bucket, writer)
    assert convert(dataset.isel(cell=[0]), bucket, writer, overwrite=True) == counts[0].tobytes()
