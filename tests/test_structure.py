"""What import-linter cannot see: private members, and the size of the users' surface."""

import ast
import collections

import cases
import pytest
import torch
from cases import ROOT

import torchcv as cv

FOLDERS = sorted(path.parent for path in (ROOT / "torchcv").glob("*/__init__.py"))
# Those of named tuples.
NOT_OURS = {"_replace", "_asdict", "_fields"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(sources):
    """Those that the code defines, and those that it uses on something else than itself."""
    defined, used = set(), set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                defined.add(name)
            case ast.Attribute(_, name) | ast.keyword(str(name)) | ast.alias(name):
                used.add(name)
    return set(filter(is_private, defined)), set(filter(is_private, used)) - NOT_OURS


def trespasses(folders):
    names = {folder: private_names(sources) for folder, sources in folders.items()}
    everyones = set().union(*(defined for defined, _ in names.values()))
    return {
        (folder, name)
        for folder, (defined, used) in names.items()
        for name in (used - defined) & everyones
    }


def test_no_folder_uses_anothers_private_members():
    folders = {f.name: [p.read_text(encoding="utf-8") for p in f.rglob("*.py")] for f in FOLDERS}
    assert len(folders) > 10 and not trespasses(folders)
    folders["planted"] = ["system._model.survey()"]
    assert trespasses(folders) == {("planted", "_model")}


def test_no_name_stands_for_two_classes():
    trees = (ast.parse(p.read_text(encoding="utf-8")) for f in FOLDERS for p in f.rglob("*.py"))
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert len(counts) > 200 and [name for name, count in counts.items() if count > 1] == []


SYSTEM = {"dim", "sample", "generator", "adjoint_generator"}


@pytest.mark.parametrize(
    ("thing", "names"),
    [
        (cases.cosine(), SYSTEM | {"velocity"}),
        (cases.ou(), SYSTEM),
        (cases.rotating(1)[0], SYSTEM),
        (cases.multiscale(1), {"fast", "slow_dim"}),
        (cv.Control(cases.first), {"psi", "psi_adjoint", "loss", "losses", "plot", "save", "load"}),
    ],
)
def test_the_users_surface(thing, names):
    inherited = dir(torch.nn.Module()) if isinstance(thing, torch.nn.Module) else ()
    assert {name for name in dir(thing) if name[0] != "_"} - set(inherited) == names
