"""Runs an earlier release's tests, examples and manual on the working tree.

Whatever reaches past the public API is left out, and so is all that depends on it. A failure is
then either a break, or a result that has been corrected since. Other arguments go to pytest.
"""

import argparse
import ast
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# The package's modules; members with an underscore; and tests of the repository and not the package.
_PRIVATE_MODULE = r"torchcv\.(?!check\b)\w|from torchcv import (?!check\b)[a-z_]"
_PRIVATE = re.compile(
    rf"{_PRIVATE_MODULE}|(?<!self)(?<!torch)\._(?!_|repr|replace|asdict|fields|C\b)\w"
    r"""|check\._|["']profiles\b|["']build["']|ROOT / ["']torchcv"""
)


@contextlib.contextmanager
def checked_out(release: str) -> Iterator[Path]:
    """A temporary folder with the files of that commit."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"release must be a commit of this clone, found {release!r}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def _defined(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def _used(statement: ast.stmt, module: str) -> set[str]:
    """As `module.name`. A function's arguments may be fixtures."""
    used = set()
    for node in ast.walk(statement):
        match node:
            case ast.Name(name):
                used.add(f"{module}.{name}")
            case ast.arg(name):
                used |= {f"{module}.{name}", f"conftest.{name}"}
            case ast.Attribute(ast.Name(owner), name):
                used.add(f"{owner}.{name}")
            case ast.ImportFrom(str(owner), names):
                used |= {owner.partition(".")[0], *(f"{owner}.{alias.name}" for alias in names)}
            case ast.Import(names):
                used |= {alias.name.partition(".")[0] for alias in names}
    return used


def _statements(path: Path) -> list[ast.stmt]:
    """With one name to each import, so that the others can stay."""
    found: list[ast.stmt] = []
    for each in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(each, ast.ImportFrom):
            found += [ast.ImportFrom(each.module, [alias], each.level) for alias in each.names]
        else:
            found.append(each)
    return found


def keep_public_tests(tests: Path) -> int:
    """Rewrites the files, and returns how many tests it has left out."""
    # The folders test the compiler and simulate its devices.
    folders = [f for f in tests.iterdir() if f.is_dir() and any(f.glob("*.py"))]
    private = {folder.name for folder in folders}
    modules = {path: _statements(path) for path in tests.glob("*.py")}
    count = sum(p.read_text(encoding="utf-8").count("\ndef test_") for p in tests.rglob("*.py"))
    for folder in folders:
        shutil.rmtree(folder)
    known = -1
    while known < (known := len(private)):
        for path, statements in modules.items():
            for each in list(statements):
                if _PRIVATE.search(ast.unparse(each)) or _used(each, path.stem) & private:
                    private |= {f"{path.stem}.{name}" for name in _defined(each)}
                    statements.remove(each)
    for path, statements in modules.items():
        text = "\n".join(map(ast.unparse, statements)) + "\n"
        path.write_text(text, encoding="utf-8")
        count -= text.count("\ndef test_")
    return count


def keep_public_pages(docs: Path) -> None:
    for page in docs.glob("*.md"):
        blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
        if re.search(_PRIVATE_MODULE, "".join(blocks)):
            page.unlink()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="a commit, such as 3ee8e98")
    given, for_pytest = parser.parse_known_args()
    with checked_out(given.release) as folder:
        for package in ("torchcv", "kernels"):
            shutil.rmtree(folder / package)
        (folder / "torchcv").symlink_to(ROOT / "torchcv")
        keep_public_pages(folder / "docs")
        print(f"{keep_public_tests(folder / 'tests')} test functions are not public", flush=True)
        command = [sys.executable, "-m", "pytest", *for_pytest]
        return subprocess.call(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)})


if __name__ == "__main__":
    sys.exit(main())
