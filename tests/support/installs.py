"""New virtual environments, for tests of what a user installs."""

import os
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
ENGINES = {
    "anndata",
    "bpcells",
    "cellxr",
    "csv",
    "h5seurat",
    "mudata",
    "hca-zarr",
    "kana",
    "korg",
    "loom",
    "mtx",
    "rds",
    "tenx-h5",
}


def run(*command, cwd):
    """Run a command that must succeed, unaware of this Python's paths; return what it printed."""
    env = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    command = [str(word) for word in command]
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, f"{command} failed:\n{result.stdout}\n{result.stderr}"
    return result.stdout


def uv(*arguments, cwd):
    return run(sys.executable, "-m", "uv", *arguments, cwd=cwd)


class Venv:
    """An empty environment in `home`, which is also where its commands run."""

    def __init__(self, home):
        self.home = home
        self.prefix = home / "venv"
        self.scripts = self.prefix / ("Scripts" if os.name == "nt" else "bin")
        uv("venv", "--python", sys.executable, self.prefix, cwd=home)

    def install(self, *requirements):
        uv("pip", "install", "--python", self.prefix, *requirements, cwd=self.home)

    def run(self, script, *arguments):
        return run(self.scripts / script, *arguments, cwd=self.home)

    def python(self, code, *arguments):
        return self.run("python", "-c", code, *arguments)
