"""Where SeuratDisk puts the parts of a Seurat object. HDF5 shows R's matrices transposed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import CellxrError, FormatError
from cellxr.plugin import Array, CompressedMatrix, Group, StoredArray, as_array

from cellxr_rds._seurat.layers import COUNTS, DATA, SCALED
from cellxr_rds._seurat.model import Assay, Frame, Graph, Image, Labelled, Lazy, Reduction, Seurat
from cellxr_rds._stored import NA_INTEGER
from cellxr_rds._vectors import factor, with_quiet_nan

Stored = Group | StoredArray
#: A longer column is not searched for NA when the file opens. It gets a dtype that has NA.
LONGEST_SEARCHED = 100_000
#: The datasets of a reduction's loadings: their variable's suffix, and their genes.
_LOADINGS = {
    "feature.loadings": ("loadings", "features"),
    "feature.loadings.projected": ("loadings_projected", "projected.features"),
}


def read(root: Group) -> Seurat:
    if "cell.names" not in root or "assays" not in root:
        raise FormatError(
            "is not an h5Seurat file: it lacks cell.names or assays",
            remedy="Check that SeuratDisk wrote it, or let cellxr.open_dataset find its format.",
        )
    cells = root.array("cell.names")
    uns: Lazy = {
        name: partial(_text, root, key)
        for name, key in (("version", "version"), ("project.name", "project"))
        if key in root.attrs
    }
    if len(root.get("misc", ())):  # type: ignore[arg-type]
        uns["misc"] = partial(_plain, root["misc"])
    return Seurat(
        label=root.label,
        attrs={"r_class": "Seurat"},
        assays=_each(root, "assays", lambda group: partial(_assay, group, cells)),
        active=_text(root, "active.assay"),
        cell_columns=partial(_cell_columns, root),
        reductions=partial(_each, root, "reductions", _reduction),
        graphs=partial(_each, root, "graphs", partial(_graph, cells.shape[0])),
        images=partial(_each, root, "images", _image),
        uns=uns,
    )


def _each(root: Group, name: str, describe: Callable[[Group], Any]) -> dict[str, Any]:
    found = root.group(name).members() if name in root else {}
    return {key: describe(own) for key, own in found.items() if isinstance(own, Group)}


def _texts(node: Stored, key: str) -> list[str]:
    return [str(value) for value in np.ravel(node.attrs.get(key, []))]


def _text(node: Stored, key: str) -> str | None:
    return next(iter(_texts(node, key)), None)


def _optional(group: Group, name: str) -> StoredArray | None:
    node = group.get(name)
    return node if isinstance(node, StoredArray) and _is_present(node) else None


def _is_present(node: Stored) -> bool:
    if isinstance(node, Group):
        return bool(np.all(node.attrs.get("dims", True)))
    return not node.is_null and 0 not in node.shape


def _numbers(array: Array) -> Array:
    return array.map(with_quiet_nan, array.dtype) if array.dtype.kind == "f" else array


def _matrix(node: Stored, shape: tuple[int, int]) -> Array:
    """In R's orientation. Files that were converted from h5ad may not state a sparse shape."""
    if not isinstance(node, Group):
        return _numbers(node).T
    data, indices, pointers = map(node.array, ("data", "indices", "indptr"))
    dims = node.attrs.get("dims", shape)
    return CompressedMatrix(_numbers(data), indices, pointers, dims, "csc", name=node.name)


def _assay(group: Group, cells: StoredArray) -> Assay:
    genes, found = group.array("features"), group.members()
    stored = {name: found[name] for name in (COUNTS, DATA, SCALED) if name in found}
    if isinstance(more := found.get("layers"), Group):
        stored |= more.members()

    def layer(name: str) -> Labelled:
        own = _optional(group, "scaled.features") if name == SCALED else None
        shape = ((own or genes).shape[0], cells.shape[0])
        return Labelled(_matrix(stored[name], shape).T, None, own)

    table = found.get("meta.features")
    return Assay(
        cells=cells,
        genes=genes,
        layers={name: partial(layer, name) for name, node in stored.items() if _is_present(node)},
        gene_columns=lambda: [] if table is None else [_frame(table, is_labelled=True)],
        variable_genes=partial(_optional, group, "variable.features"),
        is_corrected=group.name.endswith("/SCT") or "SCTModel.list" in found,
    )


def _cell_columns(root: Group) -> list[Frame]:
    frames = []
    if (table := root.get("meta.data")) is not None:
        is_short = root.array("cell.names").shape[0] <= LONGEST_SEARCHED
        frames.append(_frame(table, is_labelled=is_short))
    if (ident := root.get("active.ident")) is not None:
        frames.append(Frame(None, {"active.ident": partial(_column, ident)}, {}))
    return frames


def _frame(node: Stored, *, is_labelled: bool) -> Frame:
    """SeuratDisk writes the rows in the order of their axis, so their labels only confirm it."""
    columns: dict[str, Any]
    if isinstance(node, Group):
        columns = node.members()
    else:  # early versions wrote a table without factors as one compound dataset
        records = node.load()
        columns = {name: as_array(records[name]) for name in records.dtype.names or ()}
    rows = columns.pop(_text(node, "_index") or "_index", None)
    logicals = _texts(node, "logicals")
    names = dict.fromkeys([*(own for own in _texts(node, "colnames") if own in columns), *columns])
    vectors: Lazy = {name: partial(_column, columns[name], name in logicals) for name in names}
    return Frame(rows if is_labelled else None, vectors, {})


def _column(node: Any, is_logical: bool = False) -> Array:
    if isinstance(node, Group):
        return _factor(node)
    if node.ndim != 1:
        raise FormatError(f"has the shape {node.shape}, and is no column")
    is_logical = is_logical or (isinstance(node, StoredArray) and _is_logical(node))
    if node.dtype.kind not in "iu" or not (is_logical or node.dtype == np.int32):
        return _numbers(node)

    def decode(codes: np.ndarray) -> Any:
        if is_logical:
            return pd.arrays.BooleanArray(codes == 1, (codes != 0) & (codes != 1))
        return pd.arrays.IntegerArray(codes, codes == NA_INTEGER)

    if node.shape[0] > LONGEST_SEARCHED:
        return node.map(decode, pd.BooleanDtype() if is_logical else pd.Int32Dtype())
    values = decode(node.load())
    return as_array(values if values.isna().any() else values.to_numpy(values.dtype.numpy_dtype))


def _is_logical(node: StoredArray) -> bool:
    return _text(node, "s3class") == "logical" or set(node.enum or ()) == {"FALSE", "TRUE", "NA"}


def _factor(group: Group) -> Array:
    if "levels" not in group and "categories" in group:  # left as it was in an h5ad file
        levels, codes = group.array("categories").load(), group.array("codes")
        codes_from_1 = codes.map(lambda c: np.where(c < 0, NA_INTEGER, c + np.int64(1)), np.int64)
    else:
        levels, codes_from_1 = group.array("levels").load(), group.array("values")
    dtype = factor(np.empty(0, np.int32), levels).dtype
    return codes_from_1.map(lambda values: factor(values, levels), dtype)


def _reduction(group: Group) -> Reduction:
    def labelled(name: str, labels: str | None = None) -> Labelled:
        return Labelled(_numbers(group.array(name)).T, labels and _optional(group, labels))

    stdev = _optional(group, "stdev")
    return Reduction(
        assay=_text(group, "active.assay"),
        embeddings=partial(labelled, "cell.embeddings"),
        loadings={
            suffix: partial(labelled, name, labels)
            for name, (suffix, labels) in _LOADINGS.items()
            if _optional(group, name) is not None
        },
        stdev=None if stdev is None else stdev.load,
    )


def _graph(cells: int, group: Group) -> Graph:
    return Graph(_text(group, "assay.used"), lambda: Labelled(_matrix(group, (cells, cells))))


def _image(group: Group) -> Image:
    slots = ("scale.factors", "spot.radius", "coordinates", "image")
    details: Lazy = {slot: partial(_plain, group[slot]) for slot in slots if slot in group}
    return Image(partial(_positions, group), details)


def _positions(image: Group) -> Labelled:
    if (table := image.get("coordinates")) is not None:
        rows, columns, _ = _frame(table, is_labelled=True)
        names = ("imagecol", "imagerow") if "imagecol" in columns else ("x", "y")
        if all(name in columns for name in names):
            values = [np.asarray(columns[name]().load(), np.float64) for name in names]
            return Labelled(as_array(np.column_stack(values)), rows)
    if isinstance(centroids := image.get("boundaries/centroids"), Group):
        points = _numbers(centroids.array("coords")).T.select(slice(None), slice(2))
        return Labelled(points, centroids.array("cells"))
    raise CellxrError("has no centre for each cell")


def _plain(node: Stored) -> Any:
    """A value for `uns`."""
    if isinstance(node, Group) and "colnames" in node.attrs:
        rows, columns, _ = _frame(node, is_labelled=True)
        values = {name: read().load() for name, read in columns.items()}
        return pd.DataFrame(values, None if rows is None else rows.load())
    if isinstance(node, Group) and "indptr" in node and "dims" in node.attrs:
        return _matrix(node, (0, 0))
    if isinstance(node, Group) and set(node) != {"levels", "values"}:
        return {name: partial(_plain, own) for name, own in node.members().items()}
    if isinstance(node, StoredArray) and node.ndim != 1:
        return node.T
    values = _column(node).load()
    return values.tolist()[0] if len(values) == 1 and not pd.isna(values[0]) else values
