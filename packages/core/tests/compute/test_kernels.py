"""How kernels are compiled."""

import subprocess
import sys

SCRIPT = """
import extension
import cellxr._compute.kernels
print(extension.is_loaded)
"""


def test_numbas_extensions_load_before_any_thread_compiles(tmp_path):
    (tmp_path / "extension.py").write_text(
        "is_loaded = False\ndef init():\n    global is_loaded\n    is_loaded = True\n"
    )
    (info := tmp_path / "extension-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: extension\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[numba_extensions]\ninit = extension:init\n")
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, text=True)
    assert output.strip() == "True"
