"""Matrices whose values are in other files: Bioconductor's DelayedArray, and BPCells.

Both store a tree of operations that are yet to be done. Those that only pick or join values
are followed, and so are the two that make up Seurat's log-normalisation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from cellxr import CellxrError, FormatError
from cellxr.plugin import (
    Array,
    CompressedMatrix,
    Content,
    Group,
    Source,
    concatenate,
    open_content,
    open_hdf5,
)

from cellxr_rds._arrays import Scaled, cast
from cellxr_rds._links import Links
from cellxr_rds._matrices import CONVERT_IT, dimnames, matrix
from cellxr_rds._node import Node
from cellxr_rds._vectors import shape_of, with_quiet_nan

_BPCELLS_TYPES = {"uint32_t": np.uint32, "float": np.float32, "double": np.float64}


def is_on_disk(node: Node) -> bool:
    return node.has("seed") or node.has("dim", "transpose")


def any_matrix(node: Node, links: Links) -> Array:
    """A matrix of any class, in R's orientation."""
    if node.has("seed"):
        return _seed(node["seed"], links)
    if node.has("dim", "transpose"):
        stored = _iterable(node, links)
        return stored.T if _is_transposed(node) else stored
    return matrix(node)


def any_dimnames(node: Node) -> tuple[np.ndarray | None, np.ndarray | None]:
    # A DelayedMatrix has them on its seed.
    return dimnames(node["seed"] if node.has("seed") and not node.get("dimnames") else node)


def _not_computed(node: Node) -> CellxrError:
    problem = f"is only a recipe, and its step {node.class_name} is not computed"
    return CellxrError(problem, remedy=CONVERT_IT)


def _positions(node: Node | None, length: int) -> Any:
    if node is None or node.kind == "NULL":
        return slice(None)
    positions = node.expect("integer", "double").astype(np.int64) - 1
    if ((positions < 0) | (positions >= length)).any():
        raise FormatError(f"selects positions outside a length of {length:,}")
    return positions


def _checked(array: Array, shape: tuple[int, ...]) -> Array:
    if array.shape != shape:
        raise _other_shape(array.shape, shape)
    return array


def _other_shape(found: tuple[int, ...], wanted: tuple[int, ...]) -> FormatError:
    return FormatError(
        f"its values have the shape {found}, but the object says {wanted}",
        remedy="Give linked_files the folder with the files that the object was made from.",
    )


def _seed(node: Node, links: Links) -> Array:
    if node.kind != "S4" or node.get("Dim"):
        return matrix(node)
    if node.has("filepath", "dim"):
        return _hdf5_seed(node, links)
    if node.class_name == "DelayedAbind":
        (along,) = node["along"].expect("integer").tolist()
        if along in (1, 2):
            parts = node["seeds"].expect("list")
            return concatenate([_seed(part, links) for part in parts], along - 1)
    if node.class_name == "DelayedSubset":
        inner, index = _seed(node["seed"], links), node["index"].expect("list")
        return inner.select(*(_positions(*own) for own in zip(index, inner.shape, strict=True)))
    if node.class_name == "DelayedAperm" and node["perm"].values.tolist() == [2, 1]:
        return _seed(node["seed"], links).T
    if node.class_name in ("DelayedSetDimnames", "DelayedDimnames"):
        return _seed(node["seed"], links)
    raise _not_computed(node)


def _hdf5_seed(node: Node, links: Links) -> Array:
    shape, source = shape_of(node["dim"]), links.find(node.string("filepath"))
    if node.has("name"):
        array = hdf5_matrix(source, node.string("name"), shape)
        kind = node.string("type")  # what R turns the stored values into
        if kind not in (None, "double") and not (kind == "integer" and array.dtype.kind in "iu"):
            raise _not_computed(node)
        return cast(array, np.float64) if kind == "double" else array
    if not node.has("group") or node.get("subdata"):
        raise _not_computed(node)
    if node.class_name.startswith("CSR"):
        return hdf5_matrix(source, node.string("group"), shape[::-1]).T
    return hdf5_matrix(source, node.string("group"), shape)


def hdf5_matrix(source: Source, path: str | None, shape: tuple[int, ...]) -> Array:
    """A dataset, or a group that is compressed by column, as R sees it."""
    if source.file is None:
        raise FormatError("is a folder, not an HDF5 file", file=source.label)
    if (found := open_hdf5(source.file).get(path or "")) is None:
        raise FormatError("is missing", file=source.label, element=path)
    if isinstance(found, Group):
        _check_declared_shape(found, shape)
        data, indices, pointers = map(found.array, ("data", "indices", "indptr"))
        return CompressedMatrix(_without_na(data), indices, pointers, shape, "csc", name=found.name)
    return _checked(_without_na(found).T, shape)


def _check_declared_shape(group: Group, shape: tuple[int, ...]) -> None:
    """The arrays alone would also fit a matrix with more rows. Writers differ in axis order."""
    declared = group.array("shape").load() if "shape" in group else group.attrs.get("shape")
    if declared is not None and sorted(lengths := np.ravel(declared).tolist()) != sorted(shape):
        raise _other_shape(tuple(lengths), shape)


def _without_na(array: Array) -> Array:
    """Refuse an integer NA when it is read: choosing a float dtype would need a full scan."""

    def refuse_na(values: np.ndarray) -> np.ndarray:
        if values.size and values.min() == np.iinfo(values.dtype).min:
            raise CellxrError("has NA among whole numbers", element=array.name, remedy=CONVERT_IT)
        return values

    return array.map(refuse_na if array.dtype.kind == "i" else with_quiet_nan, array.dtype)


def _is_transposed(node: Node) -> bool:
    return bool(node["transpose"].expect("logical")[0])


def _iterable(node: Node, links: Links) -> Array:
    """A BPCells matrix as its operations see it: by column, whatever `transpose` says."""
    if node.kind != "S4" or (step := _STEPS.get(node.class_name)) is None:
        raise _not_computed(node)
    return _checked(step(node, links), _stored_shape(node))


def _stored_shape(node: Node) -> tuple[int, ...]:
    lengths = node["dim"].expect("integer", "double").tolist()
    shape = tuple(map(node.stream.bounded, lengths))
    return shape[::-1] if _is_transposed(node) else shape


def open_bpcells(source: Source, group: str | None = None) -> Content:
    """`X` is the matrix as it was written: `cells` labels its rows, and `genes` its columns."""
    return open_content(source, "bpcells", group=group, cells_in_rows=True)


def is_numbered(labels: np.ndarray) -> bool:
    """Whether the labels are those that stand in where a file has none."""
    return len(labels) == 0 or (labels[0], labels[-1]) == ("0", str(len(labels) - 1))


def _bpcells_file(node: Node, links: Links) -> Array:
    if node.has("dir"):
        source = links.find(node.string("dir"), is_folder=True)
    else:
        source = links.find(node.string("path"))
    content = open_bpcells(source, node.string("group"))
    axes, array = (content.cells, content.genes), content.X
    if array.scan_axis == 0:
        axes, array = axes[::-1], array.T
    for wanted, found in zip(_stored_dimnames(node), axes, strict=True):
        _check_labels(source, wanted, found)
    return array


def _stored_dimnames(node: Node) -> tuple[np.ndarray | None, ...]:
    return dimnames(node)[::-1] if _is_transposed(node) else dimnames(node)


def _check_labels(source: Source, wanted: np.ndarray | None, found: np.ndarray) -> None:
    if not (wanted is None or is_numbered(found) or np.array_equal(wanted, found)):
        raise FormatError(
            f"{source.label} has other labels than the matrix that the object was made from",
            remedy="Give linked_files the folder with the original.",
        )


def _foreign_hdf5(node: Node, links: Links) -> Array:
    source = links.find(node.string("path"))
    path, shape = node.string("group") or "matrix", _stored_shape(node)
    array = hdf5_matrix(source, path, shape)
    # Every run of Cell Ranger gives its matrix the same name, so the file may be another sample's.
    if node.class_name == "10xMatrixH5" and source.file is not None:
        barcodes = open_hdf5(source.file).array(f"{path}/barcodes")
        _check_labels(source, _stored_dimnames(node)[1], barcodes.load())
    return array


def _inner(node: Node, links: Links) -> Array:
    return _iterable(node["matrix"], links)


def _subset(node: Node, links: Links) -> Array:
    inner, key = _inner(node, links), []
    for axis, slot in enumerate(("row_selection", "col_selection")):
        is_all = not node[slot].length and _stored_shape(node)[axis] > 0
        key.append(_positions(None if is_all else node[slot], inner.shape[axis]))
    return inner.select(*key)


def _concatenated(node: Node, links: Links) -> Array:
    parts = [_iterable(part, links) for part in node["matrix_list"].expect("list")]
    return concatenate(parts, int(node.class_name == "ColBindMatrices"))


def _converted(node: Node, links: Links) -> Array:
    return cast(_inner(node, links), _BPCELLS_TYPES[node.string("type") or ""])


def _scaled(node: Node, links: Links) -> Array:
    # Three flags for scaling and three for shifting: by row, by column and globally.
    scales, shifts = node["active_transforms"].expect("logical").reshape(2, 3)
    if shifts.any():
        raise _not_computed(node)
    inner = _inner(node, links)
    rows, columns = map(np.ones, inner.shape)
    if scales[0]:
        rows *= node["row_params"].expect("double").reshape(len(rows), 2)[:, 0]
    if scales[1]:
        columns *= node["col_params"].expect("double").reshape(len(columns), 2)[:, 0]
    if scales[2]:
        columns *= node["global_params"].expect("double")[0]
    return Scaled(inner, rows, columns)


def _log1p(node: Node, links: Links) -> Array:
    inner = cast(_inner(node, links), np.float64)
    return inner.map((lambda values: values.log1p()) if inner.is_sparse else np.log1p, np.float64)


_STEPS: dict[str, Callable[[Node, Links], Array]] = {
    "MatrixDir": _bpcells_file,
    "MatrixH5": _bpcells_file,
    "10xMatrixH5": _foreign_hdf5,
    "AnnDataMatrixH5": _foreign_hdf5,
    "Iterable_dgCMatrix_wrapper": lambda node, links: matrix(node["mat"]),
    "RenameDims": _inner,
    "MatrixSubset": _subset,
    "RowBindMatrices": _concatenated,
    "ColBindMatrices": _concatenated,
    "ConvertMatrixType": _converted,
    "TransformScaleShift": _scaled,
    "TransformLog1p": _log1p,
    "TransformLog1pSlow": _log1p,
}
