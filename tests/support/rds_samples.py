"""Synthetic RDS files, serialised here without R."""

import gzip
import struct

import numpy as np
import pandas as pd
import scipy.sparse

NA = -(2**31)
LATIN1, UTF8 = 4, 8


def _ints(*values):
    return struct.pack(f">{len(values)}i", *values)


NULL = _ints(254)


def _char(text, levels=UTF8):
    if text is None:
        return _ints(9, -1)
    data = text if isinstance(text, bytes) else text.encode()
    return _ints(9 | levels << 12, len(data)) + data


def symbol(name):
    return _ints(1) + _char(name)


def pairlist(items):
    cells = (_ints(2 | 1 << 10) + symbol(name) + value for name, value in items.items())
    return b"".join(cells) + NULL


def _object(kind, body, attributes):
    attributes = {"class" if k == "cls" else k: v for k, v in attributes.items()}
    flags = kind | ("class" in attributes) << 8 | bool(attributes) << 9
    return _ints(flags) + body + (pairlist(attributes) if attributes else b"")


def _vector(kind, dtype, values, attributes):
    return _object(kind, _ints(len(values)) + np.asarray(values, dtype).tobytes(), attributes)


def logicals(values, **attributes):
    return _vector(10, ">i4", values, attributes)


def integers(values, **attributes):
    return _vector(13, ">i4", values, attributes)


def doubles(values, **attributes):
    return _vector(14, ">f8", values, attributes)


def raw(values, **attributes):
    return _vector(24, "u1", values, attributes)


def strings(values, encoding=UTF8, **attributes):
    body = b"".join(_char(value, encoding) for value in values)
    return _object(16, _ints(len(values)) + body, attributes)


def r_list(items, **attributes):
    if isinstance(items, dict):
        attributes["names"], items = strings(list(items)), list(items.values())
    return _object(19, _ints(len(items)) + b"".join(items), attributes)


def environment(variables):
    return _ints(4, 0, 242) + pairlist(variables) + NULL + NULL


def altrep(name, state):
    return _ints(238, 2) + symbol(name) + NULL + state + NULL


def pair(first, second):
    return _ints(2) + first + second


def s4(name, /, **slots):
    slots = {k: symbol("\x01NULL\x01") if v is None else v for k, v in slots.items()}
    return _object(25, b"", {**slots, "cls": strings([name])})


def factor(codes, levels, ordered=False):
    classes = ["ordered", "factor"] if ordered else ["factor"]
    return integers(codes, levels=strings(levels), cls=strings(classes))


def encode(values, **attributes):
    """A column or matrix as R would hold it. Bytes are serialised already."""
    if isinstance(values, bytes):
        return values
    if scipy.sparse.issparse(values):
        values = scipy.sparse.csc_array(values)
        parts = {"i": integers(values.indices), "p": integers(values.indptr)}
        return s4(
            "dgCMatrix", **parts, Dim=integers(values.shape), x=doubles(values.data), **attributes
        )
    if isinstance(values, pd.Categorical):
        codes = np.where(values.codes < 0, NA, values.codes.astype(int) + 1)
        return factor(codes, list(values.categories), values.ordered)
    values = np.asarray(values)
    kind = {"b": logicals, "i": integers, "f": doubles}.get(values.dtype.kind, strings)
    dim = {"dim": integers(values.shape)} if values.ndim > 1 else {}
    return kind(values.ravel("F").tolist(), **dim, **attributes)


def dimnames(rows, columns):
    return r_list([NULL if own is None else strings(list(own)) for own in (rows, columns)])


def labelled(values, rows, columns):
    slot = "Dimnames" if scipy.sparse.issparse(values) else "dimnames"
    return encode(values, **{slot: dimnames(rows, columns)})


def data_frame(columns, rows):
    """`rows` is their names, or their number."""
    names = integers([NA, -rows]) if isinstance(rows, int) else strings(list(rows))
    columns = {name: encode(values) for name, values in columns.items()}
    return r_list(columns, cls=strings(["data.frame"]), **{"row.names": names})


def frame(count, columns=None, names=None):
    data = r_list({name: encode(values) for name, values in (columns or {}).items()})
    row_names = None if names is None else strings(list(names))
    return s4("DFrame", rownames=row_names, nrows=integers([count]), listData=data)


def simple_list(items):
    items = {k: encode(v) for k, v in items.items()} if isinstance(items, dict) else items
    return s4("SimpleList", listData=r_list(items))


def experiment(
    assays,
    shape,
    *,
    genes=None,
    cells=None,
    row_data=None,
    col_data=None,
    reduced=None,
    alternatives=None,
    main_name=None,
    name="SingleCellExperiment",
    **slots,
):
    """`shape` and the assays are genes by cells, as in R."""
    wrapped = {k: s4("SummarizedExperimentByColumn", se=v) for k, v in (alternatives or {}).items()}
    inner = {"reducedDims": frame(shape[1], reduced), "altExps": frame(shape[1], wrapped)}
    parts = {
        "colData": frame(shape[1], col_data, cells),
        "assays": s4("SimpleAssays", data=simple_list(assays)),
        "NAMES": None if genes is None else strings(list(genes)),
        "elementMetadata": frame(shape[0], row_data),
        "metadata": r_list([]),
    }
    if name != "SummarizedExperiment":
        parts["int_colData"] = frame(shape[1], inner)
        parts["int_metadata"] = r_list({"mainExpName": strings([main_name])} if main_name else {})
    return s4(name, **parts | slots)


def serialise(item, native="UTF-8"):
    return b"X\n" + _ints(3, 0x40202, 0x30500, len(native)) + native.encode() + item


def workspace(objects):
    return b"RDX3\n" + serialise(pairlist(objects))


def write_rds(path, counts, cells=None, genes=None, *, compress=True):
    """Write `counts` (cells by genes) as a SingleCellExperiment with a dgCMatrix."""
    matrix = scipy.sparse.csc_array(counts.T)
    data = serialise(experiment({"counts": matrix}, matrix.shape, genes=genes, cells=cells))
    path.write_bytes(gzip.compress(data, mtime=0) if compress else data)
    return path
