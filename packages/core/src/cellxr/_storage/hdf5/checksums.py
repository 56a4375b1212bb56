"""The two checksums of the format: Jenkins' lookup3 for structure, Fletcher-32 for chunks.

numcodecs is slow to import and most files have no checksums, so it is imported on first use.
"""

from __future__ import annotations

FLETCHER_BYTES = 4


def lookup3(data: bytes) -> int:
    from numcodecs.jenkins import jenkins_lookup3

    return int(jenkins_lookup3(data))


def fletcher32(data: memoryview) -> bytes:
    """The checksum as HDF5 stores it after a chunk."""
    from numcodecs import Fletcher32

    if not data.nbytes:  # numcodecs refuses an empty buffer
        return bytes(FLETCHER_BYTES)
    return bytes(Fletcher32().encode(data)[-FLETCHER_BYTES:])
