"""The examples, the manual's code, and the installed package."""

import os
import re
import shutil

import cases
import pytest
from cases import EXAMPLES, ROOT

pytestmark = pytest.mark.slow

# The README's example runs from an installed package.
PAGES = [
    path for path in sorted((ROOT / "docs").glob("*.md")) if "```python" in path.read_text("utf-8")
]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    cases.check_example(name, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page, tmp_path, monkeypatch):
    """A page's blocks run in order; any error or warning fails."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code_blocks(page):
        exec(block, namespace)
    assert "cv" in namespace


def test_installed_from_a_source_archive_and_without_triton(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "output", "*.egg-info", "build"),
    )
    # This makes the source archive, and then the wheel from that archive.
    cases.python("-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    cases.python(
        "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl")
    )
    assert (site / "torchcv" / "py.typed").exists() and not (site / "kernels").exists()
    example = code_blocks(ROOT / "README.md")[0]
    script = f"import sys; sys.modules['triton'] = None\n{example}\n"
    script += "print(cv.__file__, cv.green_kubo(system, system.velocity, time=9, dt=0.1, replicas=9).backend)"
    printed = cases.python(
        "-c",
        script,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site), "CUDA_VISIBLE_DEVICES": ""},
    )
    assert str(site) in printed and printed.split()[-1] == "llvm"
    assert float(printed.split()[0]) == pytest.approx(cases.PAPER_MOBILITY[0][0], abs=4e-4)
