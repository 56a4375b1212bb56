"""Each invariant, with a file that breaks only that one."""

import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr_korg import _format
from cellxr_korg._crc import crc64
from cellxr_korg._header import Header
from support.korg_samples import SECTIONS, field, korg_bytes, string_table, with_header

GOOD = korg_bytes()
GENES = ["G1", "G2", "G3"]
CELLS = ["C1", "C2"]


def header(**fields):
    return with_header(GOOD, **fields)


def extended(extra, **fields):
    return with_header(GOOD + bytes(extra), file_bytes=len(GOOD) + extra, **fields)


STRUCTURE_FAULTS = {
    "magic": (header(magic=b"KORF"), "header: the magic should be"),
    "major": (header(version_major=2), "header: version_major is 2"),
    "endianness": (header(endian_tag=0x78563412), "header: endian_tag is 0x78563412"),
    "header size": (header(header_size=320), "header: header_size is 320"),
    "short file": (GOOD[:-1], "header: is truncated: file_bytes is 524"),
    "long file": (GOOD + b"\0", "header: file_bytes is 524, but the file has 525"),
    "short header": (GOOD[:100], "header: is truncated: it has 100 bytes"),
    "crc": (header(header_crc64=1), "header: header_crc64 is 0x1,"),
    "crc of zero": (header(header_crc64=0), "header: header_crc64 is 0x0,"),
    "crc of reserved bytes": (GOOD[:255] + b"x" + GOOD[256:], "header: header_crc64"),
    "n_blocks": (header(n_blocks=1), "header: n_blocks is 1"),
    "blocks_offset": (header(blocks_offset=64), "header: blocks_offset is 64"),
    "data_crc64": (header(data_crc64=9), "header: data_crc64 is 9"),
    "later blocks": (header(version_minor=1, n_blocks=1, blocks_offset=640), "blocks_offset 640"),
    **{
        f"{name} {case}": (header(**{f"{name}_offset": offset}), f"offset {offset:,} {message}")
        for name in SECTIONS
        for case, offset, message in [
            ("past the end", 576, "is out of bounds: it ends"),
            ("wrapping round", 2**64 - 64, "is out of bounds: it ends"),
            ("in the header", 192, "is out of bounds: it lies inside the header"),
        ]
    },
    "alignment": (extended(4, values_u32_offset=516), "values_u32 .* 516 is not aligned"),
    "overlap": (header(values_u32_offset=448), "row_idx and values_u32 sections overlap .* 448"),
    "huge nnz": (header(nnz=2**62), "row_idx section .* out of bounds"),
    "huge n_genes": (header(n_genes=2**40), "genes table: its 26 bytes cannot hold"),
    "gene count": (
        korg_bytes(genes_table=string_table(GENES, count=2)),
        "genes table: its count is 2, but the header's is 3",
    ),
    "barcode count": (
        korg_bytes(barcodes_table=string_table(CELLS, count=3)),
        "barcodes table: its count is 3",
    ),
    "falling offsets": (
        korg_bytes(genes_table=string_table(GENES, offsets=[0, 4, 2, 6])),
        "genes table: offsets must be monotonic, but fall from 4 to 2 at string 1",
    ),
    "last offset": (
        korg_bytes(barcodes_table=string_table(CELLS, offsets=[0, 2, 5])),
        "barcodes table: the last offset is 5, but the blob has 4",
    ),
    "counted padding": (header(genes_table_bytes=64), "genes table: the last offset is 6"),
    "utf-8": (korg_bytes(barcodes=["C1", b"\xff"]), "string 1, at offset 338, is not valid UTF-8"),
    "split character": (korg_bytes(genes=["a", b"\xc3", b"\xa9"]), "genes table: string 1,"),
    "first pointer": (korg_bytes(col_ptr=[1, 2, 3]), "col_ptr: must start at 0"),
    "falling pointers": (korg_bytes(col_ptr=[0, 4, 3]), "col_ptr: must be monotonic.* at cell 1"),
    "negative pointer": (korg_bytes(col_ptr=[0, 2**64 - 1, 3]), "col_ptr: must be monotonic"),
    "last pointer": (korg_bytes(col_ptr=[0, 2, 2]), "col_ptr: must end at nnz, 3,"),
    "crowded cell": (korg_bytes(genes=["G"], row_idx=[0, 0, 0]), "col_ptr: cell 0 has more"),
}
ROW_FAULTS = {
    "bounds": ([0, 3, 1], "at offset 452: row 3 is out of bounds for 3 genes"),
    "sign bit": ([2**32 - 1, 2, 1], "at offset 448: row 4,294,967,295 is out of bounds"),
    "repeat": ([2, 2, 1], "at offset 452: rows must be strictly increasing, but 2 follows 2"),
    "descent": ([2, 0, 1], "at offset 452: rows must be strictly increasing, but 0 follows 2"),
}
ODDITIES = {
    "reserved bytes": with_header(GOOD[:200] + b"x" + GOOD[201:]),
    "bytes in a gap": GOOD[:300] + b"x" + GOOD[301:],
    "padded end": extended(52),
    "later minor": header(version_minor=7),
    "first offset": korg_bytes(
        genes_table=string_table([b"\xffG1G2G3"], count=3, offsets=[1, 3, 5, 7])
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "kira-organelle.bin").write_bytes(data)
        return tmp_path / "kira-organelle.bin"

    return save


@pytest.mark.parametrize("name", STRUCTURE_FAULTS)
def test_damaged_structure_is_refused_at_open_in_every_mode(name, saved):
    data, message = STRUCTURE_FAULTS[name]
    path = saved(data)
    for mode in ("auto", "full", "lazy"):
        with pytest.raises(cellxr.FormatError, match=message) as caught:
            xr.open_dataset(path, engine="korg", validate=mode)
        assert caught.value.file == str(path)
    (finding,) = cellxr.validate(path, "korg").findings
    assert (finding.severity, finding.element) == ("error", caught.value.element)


@pytest.mark.parametrize("name", ROW_FAULTS)
@pytest.mark.parametrize(
    ("is_remote", "mode", "fails_at_open"),
    [
        (False, "auto", True),
        (False, "full", True),
        (False, "lazy", False),
        (True, "auto", False),
        (True, "full", True),
        (True, "lazy", False),
    ],
)
def test_damaged_rows_are_never_returned(name, is_remote, mode, fails_at_open, saved, http_server):
    rows, message = ROW_FAULTS[name]
    path = saved(korg_bytes(row_idx=rows))
    source = http_server.put(path) if is_remote else path
    message = f"row_idx: in cell 0, {message}"
    assert message in str(cellxr.validate(source, validate=mode))
    if fails_at_open:
        with pytest.raises(cellxr.FormatError, match=message):
            xr.open_dataset(source, engine="korg", validate=mode)
        return
    ds = xr.open_dataset(source, engine="korg", validate=mode)
    assert ds.X[1].values.tolist() == [0, 7, 0]
    for key in [np.s_[:], 0, np.s_[:, 1]]:
        with pytest.raises(cellxr.FormatError, match=message):
            ds.X[key].load()


@pytest.mark.parametrize("name", ODDITIES)
@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_oddities_that_the_specification_allows(name, saved):
    ds = xr.open_dataset(saved(ODDITIES[name]), engine="korg")
    assert ds.X.values.tolist() == [[5, 0, 1], [0, 7, 0]]
    assert ds.gene.values.tolist() == GENES


@pytest.mark.parametrize(
    ("data", "severity", "message"),
    [
        (ODDITIES["reserved bytes"], "error", "reserved bytes"),
        (ODDITIES["later minor"], "warning", "version_minor is 7"),
        (
            with_header(korg_bytes(values=(0, 2, 1)), row_idx_offset=512, values_u32_offset=448),
            "warning",
            "not in the order",
        ),
    ],
)
def test_validate_reports_what_a_reader_may_pass_over(data, severity, message):
    (finding,) = cellxr.validate(data).findings
    assert (finding.severity, finding.element) == (severity, "header")
    assert message in finding.message


@pytest.mark.parametrize(
    "name",
    ["barcode count", "last offset", "utf-8", "first pointer", "falling pointers", "last pointer"],
)
def test_with_many_cells_damage_shows_when_it_is_read(name, monkeypatch):
    monkeypatch.setattr(_format, "MANY_CELLS", 1)
    with pytest.raises(cellxr.FormatError, match=r"barcodes table|indptr"):
        cellxr.open_dataset(STRUCTURE_FAULTS[name][0]).load()


def test_what_a_later_minor_version_adds_is_reported(saved):
    path = saved(extended(116, version_minor=1, n_blocks=1, blocks_offset=576, data_crc64=5))
    with pytest.warns(cellxr.CellxrWarning, match="version 1.1") as caught:
        ds = xr.open_dataset(path, engine="korg")
    assert len(caught) == 2
    assert ds.X.values.sum() == 13
    assert cellxr.validate(path).ok


def test_validate_reports_each_damaged_section(saved):
    path = saved(korg_bytes(genes=["a", "b", b"\x80"], row_idx=[0, 2, 9]))
    assert [f.element for f in cellxr.validate(path).findings] == ["genes table", "row_idx"]


def test_unknown_mode(saved):
    with pytest.raises(ValueError, match="'auto', 'full', 'lazy'"):
        xr.open_dataset(saved(GOOD), engine="korg", validate="never")


def test_checksum_is_ecma_182():
    assert crc64(b"123456789") == 0x6C40DF5F0B497347


def test_header_packs_as_it_unpacks():
    unpacked = Header.unpack(GOOD)
    assert all(value == field(GOOD, name) for name, value in unpacked._asdict().items())
    assert unpacked._replace(header_crc64=0).pack() == GOOD[:256]
