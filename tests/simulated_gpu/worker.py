"""The process in which plugin.py has its tests run."""

import contextlib
import functools
import inspect
import io
import os
import pickle
import reprlib
import runpy
import sys
import traceback
import warnings

import pytest
from _pytest.config import parse_warning_filter

from . import install

_module = functools.cache(runpy.run_path)


def _described(error, test):
    """Assertions are not rewritten here, so the test's variables are shown."""
    short = reprlib.Repr()
    short.maxother = short.maxstring = 400
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    own = next((frame.f_locals for frame in frames if frame.f_code is test.__code__), {})
    variables = [f"{name} = {short.repr(value)}\n" for name, value in own.items()]
    return "".join(traceback.format_exception(error) + variables)


def _run(gpu, path, name, given, filters):
    import torch
    from cases import unshared

    test = _module(str(path))[name]
    torch.cuda.set_device(0)
    gpu.reset()
    with pytest.MonkeyPatch.context() as monkeypatch, warnings.catch_warnings(), unshared():
        for text in filters:
            warnings.filterwarnings(*parse_warning_filter(text, escape=False))
        if "monkeypatch" in inspect.signature(test).parameters:
            given["monkeypatch"] = monkeypatch
        try:
            test(gpu=gpu, **given)
        except BaseException as error:  # pytest's own failures are no Exceptions.
            return _described(error, test)
    return None


def main():
    # Whatever else writes to standard output must not get among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    gpu = install()
    while sys.stdin.buffer.peek(1):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            failure = _run(gpu, *pickle.load(sys.stdin.buffer))
        pickle.dump((printed.getvalue(), failure), answers)
        answers.flush()


if __name__ == "__main__":
    main()
