"""Chunks that hold several gzip members or zstd frames."""

import gzip

import cellxr
import numpy as np
import pytest
import zarr
from numcodecs import zstd
from support.zarr_stores import open_store, write

SKIPPABLE = b"\x5e\x2a\x4d\x18\x02\0\0\0ab"
CODECS = {
    "gzip": (zarr.codecs.GzipCodec(), gzip.compress),
    "zstd": (zarr.codecs.ZstdCodec(), zstd.compress),
    "zstd, with skippable frames": (
        zarr.codecs.ZstdCodec(),
        lambda b: SKIPPABLE + zstd.compress(b),
    ),
}


@pytest.mark.parametrize("name", CODECS)
@pytest.mark.parametrize("cuts", [[4000], [1, 7000], [0], [8000]])
def test_every_frame_is_read(tmp_path, name, cuts):
    codec, compress = CODECS[name]
    values = np.arange(1000) % 500
    write(tmp_path, values, chunks=(1000,), compressors=codec)
    frames = [compress(part.tobytes()) for part in np.split(values.view(np.uint8), cuts)]
    (tmp_path / "a/c/0").write_bytes(data := b"".join(frames))
    np.testing.assert_array_equal(open_store(tmp_path)["a"].load(), values)
    if cuts == [4000]:
        for damaged in (frames[0], data[:-3], data + frames[0]):
            (tmp_path / "a/c/0").write_bytes(damaged)
            with pytest.raises(cellxr.CellxrError, match=r"damaged|bytes"):
                open_store(tmp_path)["a"].load()
