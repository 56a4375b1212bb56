"""The project's checks. `nox -l` lists them; arguments after `--` go to the tool."""

import os
import shutil
import subprocess
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.default_venv_backend = "uv|virtualenv"
nox.options.sessions = ["lint", "types", "tests"]

ROOT = Path(__file__).parent
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
MEMBERS = sorted(
    file.parent
    for pattern in PROJECT["tool"]["uv"]["workspace"]["members"]
    for file in ROOT.glob(f"{pattern}/pyproject.toml")
)


def floors() -> list[str]:
    """The oldest series of each library that the packages accept, for their extras too."""
    projects = [nox.project.load_toml(member / "pyproject.toml")["project"] for member in MEMBERS]
    lists = [
        own
        for p in projects
        for own in (p["dependencies"], *p.get("optional-dependencies", {}).values())
    ]
    bounds = (requirement.partition(">=") for own in lists for requirement in own)
    return sorted(
        {f"{name}=={oldest}.*" for name, _, oldest in bounds if oldest and name != "pytest"}
    )


# The older Python has the oldest supported libraries, and the newer one the newest.
# Where flox is installed, xarray hands it most of `groupby`, so one stack has it and one has not.
STACKS = {"3.11": floors(), "3.13": ["pandas>=3", "flox"]}


def installed(versions: list[str]) -> list[str] | None:
    """Those of these Pythons that run here. None makes nox use its own."""

    def runs(command: str) -> bool:
        # A pyenv shim is on the path even when its version is not active.
        path = shutil.which(command)
        return (
            path is not None and subprocess.run([path, "-V"], capture_output=True).returncode == 0
        )

    return [version for version in versions if runs(f"python{version}")] or None


TESTED = installed(list(STACKS))
NEWEST = "3.13" if "3.13" in (TESTED or []) else None


def group(name: str) -> tuple[str, ...]:
    return nox.project.dependency_groups(PROJECT, name)


def install_members(session: nox.Session, *others: str) -> None:
    session.install(*(f"--editable={member}" for member in MEMBERS), *others)


@nox.session
def lint(session: nox.Session) -> None:
    """Check style, and that imports flow one way."""
    session.install(*group("lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    sources = os.pathsep.join(str(member / "src") for member in MEMBERS)
    session.run("lint-imports", "--no-logo", env={"PYTHONPATH": sources})


@nox.session(python=NEWEST)
def types(session: nox.Session) -> None:
    """Check the types of the packages' source."""
    install_members(session, *group("types"))
    packages = [file.parent for member in MEMBERS for file in member.glob("src/*/__init__.py")]
    session.run("mypy", *(session.posargs or packages))


@nox.session(python=TESTED)
def tests(session: nox.Session) -> None:
    """Run the tests on the oldest and the newest stack, as far as their Pythons are installed."""
    install_members(session, *group("test"), *STACKS.get(str(session.python), []))
    is_older = NEWEST is not None and session.python != NEWEST
    chosen = ["-m", "not (packaging or one_stack or fuzz)"] if is_older else []
    session.run("pytest", "--numprocesses=auto", "--maxprocesses=8", *chosen, *session.posargs)


@nox.session
def packaging(session: nox.Session) -> None:
    """Build the distributions, install them in new environments and run the example."""
    session.install(*group("packaging"))
    session.run("pytest", "-m", "packaging", "tests/packaging", *session.posargs)


@nox.session(python=NEWEST)
def docs(session: nox.Session) -> None:
    """Build the manual into site/, with warnings as errors."""
    install_members(session, *group("docs"))
    session.run("mkdocs", "build", "--strict", *session.posargs)


@nox.session(python=NEWEST)
def fuzz(session: nox.Session) -> None:
    """Fuzz the parsers at length, with numba's bounds checks on."""
    install_members(session, *group("test"))
    env = {
        "CELLXR_FUZZ_ROUNDS": os.environ.get("CELLXR_FUZZ_ROUNDS", "20000"),
        "NUMBA_BOUNDSCHECK": "1",
        # numba would otherwise load cached kernels that were compiled without the checks.
        "NUMBA_CACHE_DIR": str(Path(session.create_tmp()).resolve() / "numba"),
    }
    options = ["-m", "fuzz", "--numprocesses=auto", "--timeout=3600"]
    session.run("pytest", *options, *session.posargs, env=env)


@nox.session(python=NEWEST)
def bench(session: nox.Session) -> None:
    """Measure against anndata, scanpy, zarr and scipy. See `nox -s bench -- --help`."""
    install_members(session, *group("bench"))
    session.run("python", "-m", "benchmarks", *session.posargs)
