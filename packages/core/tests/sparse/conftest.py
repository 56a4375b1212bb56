import numpy as np
import pytest
from cellxr._sparse import matrix, reductions


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def small_blocks(monkeypatch):
    """Make small arrays span several blocks, as large ones do."""
    blocks = matrix.Matrix.blocks
    monkeypatch.setattr(matrix.Matrix, "blocks", lambda self, size=None: blocks(self, 7))
    monkeypatch.setattr(reductions, "BLOCK_ENTRIES", 7)
