"""Which files belong together, judged by their names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from cellxr_tenx._mtx.candidates import COMPRESSED, Candidate, candidates, tables_among

_MATRIX = re.compile(rf"(.*)\.mtx(?:\.txt)?{COMPRESSED}", re.IGNORECASE)
_TABLE = re.compile(rf"(.*)\.(?:tsv|txt|csv|bed){COMPRESSED}", re.IGNORECASE)
_SEPARATORS = "._- "
#: The word in a label file's name, and its role. Of two files for one role the first wins.
_ROLES = {
    "barcodes": "cells",
    "barcode": "cells",
    "features": "genes",
    "genes": "genes",
    "peaks": "genes",
    "genes.names": "symbols",
}
_ROLE_WORD = re.compile(rf"(.*)({'|'.join(sorted(_ROLES, reverse=True))})(?![a-z])(.*)", re.I)
_MATRIX_WORD = re.compile(r"(.*)matrix(.*)", re.IGNORECASE)
#: GEO names a feature list that all samples share after their series.
_SERIES = "GSE"
_VELOCYTO = ("spliced", "unspliced", "ambiguous")
_KB_LAYERS = (_VELOCYTO, ("mature", "nascent", "ambiguous"))
_STARSOLO_EXTRAS = tuple(f"UniqueAndMult-{m}" for m in ("EM", "Uniform", "PropUnique", "Rescue"))

#: A name's words, less the one that says what the file is. Files of one sample share it.
Key = tuple[str, ...]


@dataclass
class FileSet:
    matrix: str
    #: File names by role: "cells", "genes", and kallisto's "symbols".
    labels: dict[str, str]
    #: File names by layer name.
    layers: dict[str, str] = field(default_factory=dict)
    #: Whether there was no folder in which labels could have been.
    is_bare: bool = False
    #: The stems of the folder's other datasets, and its tables that no name pairs with a matrix.
    neighbours: list[str] = field(default_factory=list, compare=False)
    spare: dict[str, str] = field(default_factory=dict, compare=False)

    @property
    def candidates(self) -> list[Candidate]:
        return candidates(_stem(self.matrix), self.neighbours, self.spare)

    @property
    def prefix(self) -> str:
        """What GEO put before the usual name."""
        stem = _stem(self.matrix)
        return stem.removesuffix("matrix") if stem.endswith("matrix") else f"{stem}_"

    @property
    def unrelated_labels(self) -> list[str]:
        """The chosen label files whose names do not match the matrix's."""
        keys = [*_own_keys(self.matrix), *_shorter_keys(self.matrix)]
        by_role = _label_files(self.labels.values()).values()
        unrelated = [name for files in by_role for key, name in files.items() if key not in keys]
        return [name for name in unrelated if not name.startswith(_SERIES)]

    @property
    def is_kallisto(self) -> bool:
        return any(
            re.search(r"\.(genes|barcodes)\.txt", name) for name in self.labels.values()
        ) and not _MATRIX_WORD.fullmatch(self.matrix)

    @property
    def is_tenx(self) -> bool:
        """Whether the files are named as Cell Ranger and STARsolo name theirs."""
        if self.is_bare:
            return _stem(self.matrix) == "matrix"
        is_usual = _MATRIX_WORD.fullmatch(self.matrix) or _stem(self.matrix).endswith(
            (*_VELOCYTO, *_STARSOLO_EXTRAS)
        )
        return bool(is_usual) and "cells" in self.labels


def is_matrix_name(name: str) -> bool:
    return _MATRIX.fullmatch(name) is not None and not name.startswith(".")


def _stem(matrix: str) -> str:
    return match[1] if (match := _MATRIX.fullmatch(matrix)) else matrix


def _key(*parts: str) -> Key:
    return tuple(
        word for part in parts for word in re.split(f"[{re.escape(_SEPARATORS)}]", part) if word
    )


def _sample_name(matrix: str) -> str:
    """The GEO prefix without its last separator."""
    stem = _stem(matrix)
    if (match := _MATRIX_WORD.fullmatch(stem)) is None:
        return stem
    return "_".join(filter(None, (part.strip(_SEPARATORS) for part in match.groups()))) or stem


def _own_keys(matrix: str) -> list[Key]:
    match = _MATRIX_WORD.fullmatch(stem := _stem(matrix))
    return [_key(stem), *([_key(*match.groups())] if match else [])]


def _shorter_keys(matrix: str) -> list[Key]:
    key = _own_keys(matrix)[-1]
    return [key[:length] for length in reversed(range(len(key)))]


def _plain_first(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (len(name), name))


def _label_files(names: Iterable[str]) -> dict[str, dict[Key, str]]:
    """For each role, the best file under each key."""
    ranked = []
    for name in names:
        table = None if name.startswith(".") else _TABLE.fullmatch(name)
        if table and (match := _ROLE_WORD.fullmatch(table[1])):
            word = match[2].lower()
            rank = (list(_ROLES).index(word), ".tsv" not in name, len(name), name)
            ranked.append((rank, _ROLES[word], _key(match[1], match[3]), name))
    found: dict[str, dict[Key, str]] = {role: {} for role in _ROLES.values()}
    for _, role, key, name in sorted(ranked):
        found[role].setdefault(key, name)
    return found


def _choose(
    matrix: str, role: str, files: dict[Key, str], owned: set[Key], is_alone: bool
) -> str | None:
    """The matrix's own label file, or else one that it shares with others."""
    own = _own_keys(matrix)
    shorter = _shorter_keys(matrix)
    is_sample = len(own) > 1
    # One sample must never get the labels of another.
    for key in (*own, *(key for key in shorter if not (is_sample and key in owned))):
        if key in files:
            return files[key]
    spare = [name for key, name in files.items() if key not in owned]
    is_shared = is_alone or (role == "genes" and spare and spare[0].startswith(_SERIES))
    return spare[0] if len(spare) == 1 and is_shared and role != "symbols" else None


def file_sets(names: Iterable[str]) -> dict[str, FileSet]:
    """The datasets that these files make, by the name that `group=` takes."""
    names = list(names)
    by_stem: dict[str, str] = {}
    for name in _plain_first(filter(is_matrix_name, names)):
        by_stem.setdefault(_stem(name), name)  # an unpacked copy may lie beside its original
    matrices, labels = sorted(by_stem.values()), _label_files(names)
    owned = {key for matrix in matrices for key in _own_keys(matrix)}
    sharing: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for matrix in matrices:
        chosen = {
            role: _choose(matrix, role, files, owned, len(matrices) == 1)
            for role, files in labels.items()
        }
        sharing.setdefault(tuple((r, n) for r, n in chosen.items() if n), []).append(matrix)
    sets: dict[str, FileSet] = {}
    for chosen_files, group in sharing.items():
        for name, file_set in _joined(group, dict(chosen_files)):
            sets[file_set.matrix if name in sets else name] = file_set
    used = {name for files in sets.values() for name in files.labels.values()}
    spare = tables_among(name for name in names if name not in used)
    for files in sets.values() if spare else ():
        files.spare = spare
        files.neighbours = [_stem(other.matrix) for other in sets.values() if other is not files]
    return dict(sorted(sets.items()))


def splicing_layers(sets: dict[str, FileSet]) -> dict[str, FileSet] | None:
    """The sets by layer name, the main one first, if they are just kb's matrices of one sample."""
    for layers in _KB_LAYERS:
        by_layer = {
            layer: files
            for layer in layers
            for files in sets.values()
            if _key(_stem(files.matrix))[-1:] == (layer,)
        }
        samples = {_key(_stem(files.matrix))[:-1] for files in sets.values()}
        has_labels = all({"cells", "genes"} <= files.labels.keys() for files in sets.values())
        is_family = len(by_layer) == len(sets) > 1 and len(samples) == 1
        if is_family and has_labels and layers[0] in by_layer:
            return by_layer
    return None


def _joined(matrices: list[str], labels: dict[str, str]) -> Iterator[tuple[str, FileSet]]:
    """Matrices with the same labels: one dataset with layers if one of them is the main one."""
    left = set(matrices)
    for main, prefix, is_layer in _mains(matrices):
        if main not in left:
            continue
        others = {
            _stem(name).removeprefix(prefix).strip(_SEPARATORS): name
            for name in sorted(left - {main})
            if name.startswith(prefix) and "matrix" not in name.removeprefix(prefix).lower()
        }
        layers = {k: v for k, v in others.items() if k in (*_VELOCYTO, *_STARSOLO_EXTRAS)}
        if "cells" in labels and not any(
            name != main and name in left for name in _samples(matrices)
        ):
            layers = others
        if is_layer and not layers:
            continue
        left -= {main, *layers.values()}
        own = {_stem(main).removeprefix(prefix).strip(_SEPARATORS): main} if is_layer else {}
        name = prefix.strip(_SEPARATORS) or _stem(main) if is_layer else _sample_name(main)
        yield name, FileSet(main, labels, own | layers)
    for matrix in sorted(left):
        yield _sample_name(matrix), FileSet(matrix, labels)


def _samples(matrices: list[str]) -> list[str]:
    return [name for name in matrices if _MATRIX_WORD.fullmatch(_stem(name))]


def _mains(matrices: list[str]) -> Iterator[tuple[str, str, bool]]:
    """Each matrix that can be `X`, the prefix of its layers, and whether it is a layer too."""
    for name in matrices:
        if (stem := _stem(name)).lower().endswith("matrix"):
            yield name, stem[: -len("matrix")], False
    for word in ("total", "spliced"):  # kallisto's sum of its layers; Velocyto
        for name in matrices:
            if _key(_stem(name))[-1:] == (word,):
                yield name, _stem(name).removesuffix(word), True


def likely_matrices() -> list[str]:
    """What to ask for in a folder that cannot be listed."""
    return _with_gz(["matrix.mtx", "spliced.mtx", "cells_x_genes.mtx"])


def likely_companions(matrix: str) -> list[str]:
    """What to ask for beside `matrix` in a folder that cannot be listed."""
    stem = _stem(matrix)
    if match := _MATRIX_WORD.fullmatch(stem):
        places = [match.groups()]
    else:
        places = [(f"{stem}_", ""), (re.sub(r"[^._]*$", "", stem, count=1), ""), ("", "")]
    names = [
        f"{before}{word}{after}.{suffix}"
        for before, after in places
        for word, suffix in (
            ("barcodes", "tsv"),
            ("features", "tsv"),
            ("genes", "tsv"),
            ("peaks", "bed"),
        )
    ]
    if not match:
        for base in (stem, stem.rpartition(".")[0] or stem):
            names += [f"{base}.{word}.txt" for word in ("barcodes", "genes", "genes.names")]
    if stem.endswith("quants_mat"):
        names += [f"{stem}_rows.txt", f"{stem}_cols.txt"]
    if stem in ("count_matrix", "DGE"):
        names += ["all_genes.csv", "genes.csv", "cell_metadata.csv"]
    if (sample := stem.removesuffix("molecule_counts")) != stem:
        names += [f"{sample}counts_barcodes.csv", f"{sample}counts_genes.csv"]
    if _key(stem)[-1:] == ("spliced",):
        names += [f"{stem.removesuffix('spliced')}{layer}.mtx" for layer in _VELOCYTO[1:]]
    return _with_gz(dict.fromkeys(names))


def _with_gz(names: Iterable[str]) -> list[str]:
    return [name + suffix for name in names for suffix in ("", ".gz")]
