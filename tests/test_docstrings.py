"""Every public docstring names all its arguments, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import torchcv as cv
from torchcv._call import Options


def public():
    found = {}
    for name in cv.__all__:
        thing = found[name] = getattr(cv, name)
        for _, method in inspect.getmembers(thing, inspect.isroutine):
            label = getattr(method, "__qualname__", "")
            if str(getattr(method, "__module__", "")).startswith("torchcv") and "._" not in label:
                found[label] = method
    return {name: thing for name, thing in found.items() if "<locals>" not in name}


PUBLIC = public()


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    text, parameters = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name]).parameters
    names = {each for each in parameters if each not in ("self", "options") and each[0] != "_"}
    names |= set(Options.__annotations__ if "options" in parameters else ())
    assert names <= set(re.findall(r"^    (\w+): \S", text, re.MULTILINE))
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed and not list(tmp_path.iterdir())
