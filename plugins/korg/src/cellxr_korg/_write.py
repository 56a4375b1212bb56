"""The `korg` writer."""

from __future__ import annotations

import re
import shutil
import unicodedata
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from cellxr import CellxrError
from cellxr.plugin import Content, Output, Writer, keyword

from cellxr_korg._header import ALIGNMENT, HEADER_SIZE, Header
from cellxr_korg._naming import cache_name, input_prefixes

LARGEST = 2**32 - 1
NAMES_SHOWN = 8
_VERSIONED_ID = re.compile(r"((?:ENSG|ENSMUSG).*)\.[0-9]+")
_ENSEMBL_ID = re.compile(r"ENS[A-Z]*G[0-9]+(\.[0-9]+)?")
_SYMBOL_COLUMNS = ("gene_symbol", "gene_symbols", "feature_name", "gene_name")


class UnfitError(CellxrError, ValueError):
    """The dataset is sound, but KORG cannot hold it."""


class KorgWriter(Writer):
    name = "korg"
    description = "The Kira pipeline's count cache: counts, gene symbols and barcodes"
    suffixes = (".korg", ".bin")
    layouts = ("cell",)

    def name_in_folder(self, present: Sequence[str], inputs: Sequence[str]) -> str:
        """The Kira tools look for the name that the folder's own MatrixMarket files imply."""
        here, own = input_prefixes(present), input_prefixes(inputs)
        has_bare_matrix = not {"matrix.mtx", "matrix.mtx.gz"}.isdisjoint(present)
        prefixes = here if here or has_bare_matrix else own
        if len(prefixes) > 1 and len(own) == 1 and own[0] in prefixes:
            prefixes = own
        if len(prefixes) > 1:
            problem = f"the MatrixMarket files have several prefixes: {', '.join(prefixes)}"
            raise UnfitError(problem, remedy=f"Name the file, such as {cache_name(prefixes[0])}.")
        return cache_name(prefixes[0] if prefixes else "")

    def write(self, content: Content, output: Output) -> None:
        if content.X is None or content.X.dtype.kind not in "biuf":
            found = "there is none" if content.X is None else f"its type is {content.X.dtype}"
            remedy = "Write .h5ad or .zarr, or assign the counts to X."
            raise UnfitError(f"KORG needs counts, but {found}", element="X", remedy=remedy)
        genes = _labels(_gene_labels(content, output), "gene", output)
        barcodes = _labels(content.cells, "cell", output)
        with output.path.open("wb") as file:
            file.write(bytes(HEADER_SIZE))
            fields = {"n_genes": len(genes), "n_cells": len(barcodes)}
            for name, labels in (("genes_table", genes), ("barcodes_table", barcodes)):
                fields[f"{name}_offset"] = _align(file)
                fields[f"{name}_bytes"] = file.write(_string_table(labels, name))
            fields |= _write_matrix(file, content, output)
            file.seek(0)
            file.write(Header()._replace(**fields).pack())  # type: ignore[arg-type]
        _report_losses(content, output)


def _align(file: BinaryIO) -> int:
    file.write(bytes(-file.tell() % ALIGNMENT))
    return file.tell()


def _is_kira_input(output: Output) -> bool:
    """A cache of MatrixMarket files must be the one that the Kira tools would make of them."""
    return output.source_format == "mtx"


def _gene_labels(content: Content, output: Output) -> np.ndarray:
    """Where a symbol is empty, our index has the gene's id, but Kira numbers the gene."""
    name = "gene_symbol"
    if _is_kira_input(output) and content.gene_index_name == name and name in content.var:
        return np.where(np.asarray(content.var[name].load(), object) == "", "", content.genes)
    return content.genes


def _labels(stored: np.ndarray, dim: str, output: Output) -> list[str]:
    given = stored.tolist()
    labels = [label if isinstance(label, str) else "" for label in given]
    if _is_kira_input(output):
        labels = [_cleaned(label, dim) or f"{dim}_{n:08}" for n, label in enumerate(labels, 1)]
    if changes := [(old, new) for old, new in zip(given, labels, strict=True) if old != new]:
        old, new = changes[0]
        count = f"{len(changes):,} of {len(labels):,}"
        output.warn(dim, f"{count} labels were normalised, such as {old!r} to {new!r}")
    return labels


def _cleaned(label: str, dim: str) -> str:
    label = unicodedata.normalize("NFC", label.strip())
    versioned = _VERSIONED_ID.fullmatch(label) if dim == "gene" else None
    return versioned[1] if versioned else label


def _string_table(labels: list[str], name: str) -> bytes:
    remedy = "Change the labels, or write .h5ad or .zarr."
    try:
        encoded = [label.encode() for label in labels]
    except UnicodeEncodeError as error:
        problem = f"{error.object!r} is not valid Unicode"
        raise UnfitError(problem, element=name, remedy=remedy) from None
    offsets = np.cumsum([0, *map(len, encoded)])
    if max(len(labels), offsets[-1]) > LARGEST:
        raise UnfitError("the labels take over 4 GiB", element=name, remedy=remedy)
    return np.append(len(labels), offsets).astype("<u4").tobytes() + b"".join(encoded)


def _write_matrix(file: BinaryIO, content: Content, output: Output) -> dict[str, int]:
    """The values are buffered: they follow the row indices, whose count is not yet known."""
    pointers = np.zeros(len(content.cells) + 1, "<u8")
    fields = {"col_ptr_offset": _align(file)}
    file.write(pointers.data)
    fields["row_idx_offset"] = _align(file)
    with (output.scratch / "values").open("w+b") as values:
        cell = 0
        for block in output.blocks(content.X, sparse=True):
            if _is_kira_input(output):
                block.eliminate_zeros()
            values.write(_counts(block, cell, content).data)
            file.write(np.ascontiguousarray(block.indices, "<u4").data)
            ends = block.indptr[1:].astype(np.uint64) + pointers[cell]
            pointers[cell + 1 : cell + 1 + len(ends)] = ends
            cell += len(ends)
        fields["values_u32_offset"] = _align(file)
        values.seek(0)
        shutil.copyfileobj(values, file, 1 << 22)
    fields |= {"nnz": int(pointers[-1]), "file_bytes": file.tell()}
    file.seek(fields["col_ptr_offset"])
    file.write(pointers.data)
    return fields


def _counts(block: Any, first_cell: int, content: Content) -> np.ndarray:
    data = block.data
    with np.errstate(invalid="ignore"):
        counts = np.ascontiguousarray(data, "<u4")
    # A value that is out of range never equals its cast, so comparing the two finds it.
    if not (wrong := counts != data).any():
        return counts
    entry = int(wrong.argmax())
    cell = content.cells[first_cell + np.searchsorted(block.indptr, entry, side="right") - 1]
    gene, value = content.genes[block.indices[entry]], data[entry]
    problem = f"the value {value} of cell {cell!r} and gene {gene!r} is {_fault(value.item())}"
    raise UnfitError(
        f"{problem}, and KORG holds only whole counts from 0 to {LARGEST:,}",
        element="X",
        remedy=_other_counts(content),
    )


def _fault(value: float) -> str:
    if np.isnan(value):
        return "not a number"
    return "negative" if value < 0 else "too large" if value > LARGEST else "fractional"


def _other_counts(content: Content) -> str:
    ways = ["Write .h5ad or .zarr"]
    if "raw" in content.groups:
        ways.append(f"convert the raw counts with {keyword('group', 'raw')}")
    if content.layers:
        name = "counts" if "counts" in content.layers else next(iter(content.layers))
        ways.append(f"convert a layer with ds.assign(X=ds[{name!r}])")
    return ", or ".join(ways) + "."


def _report_losses(content: Content, output: Output) -> None:
    slots = ("obs", "var", "layers", "obsm", "varm", "obsp", "varp", "uns", "groups")
    for slot in slots:
        elements = getattr(content, slot)
        names = list(elements() if callable(elements) else elements)
        if slot == "var":
            names = [name for name in names if not _is_the_index(name, content)]
        if names:
            more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
            output.warn(slot, f"KORG cannot hold {', '.join(map(str, names[:NAMES_SHOWN]))}{more}")
    symbols = next((name for name in _SYMBOL_COLUMNS if name in content.var), None)
    are_ids = any(_ENSEMBL_ID.fullmatch(str(label)) for label in content.genes[:1])
    if symbols and are_ids and not _is_the_index(symbols, content):
        advice = "pass " + keyword("gene_index", symbols, quote="'") + " to write those"
        output.warn("gene", f"the labels are Ensembl ids, but Kira expects symbols: {advice}")


def _is_the_index(name: str, content: Content) -> bool:
    if name not in (content.gene_index_name, *_SYMBOL_COLUMNS):
        return False
    column = np.asarray(content.var[name].load(), object).tolist()
    return all(isinstance(a, str) and a == b for a, b in zip(column, content.genes, strict=True))
