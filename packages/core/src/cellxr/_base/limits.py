"""Bounds on what a source may declare. Each is well above what real data needs."""

#: Groups inside groups.
MAX_DEPTH = 64
#: Paths to one HDF5 group. Groups that link to one another can describe a tree of any size.
MAX_ALIASES = 100
#: Archives and compressed files inside one another.
MAX_ARCHIVE_DEPTH = 4
#: Decoded bytes in one chunk. HDF5 stops at 4 GiB, and the largest HCA chunks have 2.3 GB.
MAX_CHUNK_BYTES = 1 << 32
#: Chunks in one read. Planning each takes memory, even if it turns out not to be stored.
MAX_CHUNKS_PER_READ = 1 << 22
#: Bytes that any compressed file may unpack to; past this, `max_expansion` applies.
FREE_EXPANSION_BYTES = 256 << 20
#: Bytes in one metadata document, such as a consolidated ``zarr.json``.
MAX_METADATA_BYTES = 256 << 20
#: Folder levels, and entries, searched for datasets below a folder that is not itself one.
MAX_SEARCH_DEPTH = 6
MAX_SEARCH_ENTRIES = 20_000
#: Cells or genes in one dataset.
MAX_AXIS_LENGTH = 1 << 31
#: Cells or genes that have no labels. Visium HD has 11 million barcodes.
MAX_NUMBERED_LABELS = 1 << 24
#: The bytes that one label counts for against `max_expansion`: its `str` and its index entry.
LABEL_BYTES = 128
