"""The `h5ad` and `zarr` writers. They load their libraries only when they write."""

from __future__ import annotations

from cellxr.plugin import Content, Output, Writer


class H5adWriter(Writer):
    name = "h5ad"
    description = "AnnData in one HDF5 file"
    suffixes = (".h5ad",)
    compressions = ("gzip", "none")
    layouts = ("cell", "gene")

    def write(self, content: Content, output: Output) -> None:
        from cellxr_anndata._write.dataset import write_dataset
        from cellxr_anndata._write.hdf5 import hdf5_store

        with hdf5_store(output.path, output.compression) as store:
            write_dataset(content, store, output)


class ZarrWriter(Writer):
    name = "zarr"
    description = "AnnData in a sharded Zarr 3 store"
    suffixes = (".zarr",)
    compressions = ("blosc", "zstd", "gzip", "none")
    layouts = ("cell", "gene")
    markers = ("zarr.json", ".zgroup", ".zmetadata")

    def write(self, content: Content, output: Output) -> None:
        from cellxr_anndata._write.dataset import write_dataset
        from cellxr_anndata._write.zarr import ZarrStore

        store = ZarrStore(output.path, output.compression)
        write_dataset(content, store, output)
        store.consolidate()
