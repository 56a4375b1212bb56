"""What one side of a measurement is asked to read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

FIVE_GENES = ["GENE11", "GENE4000", "GENE9001", "GENE15000", "GENE19000"]


@dataclass(frozen=True)
class Job:
    source: str  # a path, or an S3 URL
    engine: str
    storage_options: dict[str, Any] | None = None
    file_options: dict[str, Any] = field(default_factory=dict)  # a peer's s3fs cache settings


def random_cells(total: int) -> np.ndarray:
    """The positions of 200 cells, ascending."""
    return np.sort(np.random.default_rng(2).choice(total, 200, replace=False))


def gene_weights(total: int) -> np.ndarray:
    return np.random.default_rng(3).random(total, dtype=np.float32)
