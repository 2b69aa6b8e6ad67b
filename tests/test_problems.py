"""The runner of the research problems. The problems themselves take too long for a test."""

import sys

import problems
import pytest

pytestmark = pytest.mark.slow


def test_a_missed_row_fails_the_run(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["problems.py", "double-well", "--seconds", "0.001"])
    assert problems.main() == 1 and "MISSED" in capsys.readouterr().out
    right = {"value": 1, "truth": 1, "score": 0, "seconds": 0, "converged": True, "note": ""}
    monkeypatch.setattr(problems, "in_a_fresh_process", lambda *_: right)
    assert problems.main() == 0 and "1 of 1 met" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("found", "may_warn", "expected"),
    [
        ({"score": 1, "converged": True, "seconds": 19}, False, "met"),
        ({"score": 4, "converged": True, "seconds": 1}, True, "MISSED: wrong"),
        ({"score": 1, "converged": True, "seconds": 21}, False, "MISSED: late"),
        ({"score": 1, "converged": False, "seconds": 1}, False, "MISSED: not converged"),
        ({"score": 9, "converged": False, "seconds": 22}, True, "met"),
        ({"score": 9, "converged": False, "seconds": 60}, True, "MISSED: late"),
    ],
)
def test_verdicts(found, may_warn, expected):
    row = problems.ROWS["funnel"]._replace(may_warn=may_warn)
    assert problems.verdict(row, {"value": 1, **found}, 20) == expected
