"""How results, systems and controls read, as text and in a notebook."""

import dataclasses
import functools
import math
import pickle
from html.parser import HTMLParser

import cases
import numpy as np
import pytest
import torch
from cases import first, made
from hypothesis import given
from hypothesis import strategies as st

import torchcv as cv
from torchcv._foundation.describing import prints_its_arguments


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((69.3, 0.5, 56.2), "69 ± 57"),
        ((0.67606431, 3.4e-5, 1.8e-5), "0.676064 ± 0.000052"),
        ((0.99996, 0.00996, 0), "1.000 ± 0.010"),
        ((-0.0004, 0.1, 0), "0.00 ± 0.10"),
        ((123456, 1234, 0), "123500 ± 1200"),
        ((2.34567e-9, 1.2e-11, 0), "2.346e-09 ± 1.2e-11"),
        ((9.9996e20, 1.2e19, 0), "1.000e+21 ± 1.2e+19"),
        ((1e-30, 2e-20, 0), "0 ± 2.0e-20"),
        ((1 / 3, 1e-40, 0), "3.33333333333333e-01 ± 1.0e-40"),
        ((0.5, 0, 0), "0.5 ± 0"),
        ((69.3456, 1e-4, math.inf), "69.3 ± inf"),
        ((math.nan, math.nan, 0), "nan ± nan"),
    ],
)
def test_the_whole_error_stands_beside_the_value(numbers, expected):
    assert str(made(*numbers)).splitlines()[0] == expected


@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-8, 3), st.integers(-100, 100))
def test_rounding_keeps_all_that_means_something(value, error, power, unit):
    value, error = value * 10.0**unit, error * 10.0 ** (power + unit)
    shown, reach = str(made(value, error)).splitlines()[0].split(" ± ")
    assert abs(float(shown) - value) <= 0.051 * error + 1e-14 * abs(value)
    assert float(reach) == pytest.approx(error, rel=0.051, abs=0)


def test_one_short_line_follows():
    result = cv.estimate(cases.ou(), first, rtol=0.05, seed=0)
    _, line = str(result).splitlines()
    assert len(line) < 80 and "noise" in line and "bias" in line and "llvm" not in line
    assert f"{result.replicas:,} replicas" in line and result.settings["dt"]
    assert "NOT CONVERGED" in str(dataclasses.replace(result, converged=False))
    assert "bias unbounded" in str(made(1, 0.1, math.inf))
    assert "bias not measured" in str(made(1, 0.1, settings={"estimator": "green-kubo"}))


def test_tables_are_aligned_and_large_ones_short():
    result = made([[0.67606, -2e-5], [3e-5, 10.75953]], [[3.4e-5, 4e-4], [4.4e-5, 5.7e-5]])
    assert str(result).splitlines()[:2] == [
        "0.676060 ± 0.000034    -0.00002 ± 0.00040",
        "0.000030 ± 0.000044   10.759530 ± 0.000057",
    ]
    for shape in ((500,), (500, 500), (40, 3, 3)):
        lines = str(made(torch.ones(shape), 0.1)).splitlines()
        assert len(lines) < 30 and max(map(len, lines)) < 100 and "…" in "".join(lines)
    assert "no entries" in str(result[:0])


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        (".3f", "0.676 ± 0.012"),
        (".1f", "0.7 ± 0.1"),
        ("+.2e", "+6.76e-01 ± 1.23e-02"),
        (".1%", "67.6% ± 1.2%"),
        ("16.2f", "     0.68 ± 0.01"),
        ("*<15", "0.676 ± 0.012**"),
    ],
)
def test_formats(spec, expected):
    assert format(made(0.67606, 0.01, 0.0023), spec) == expected


def test_formats_of_tables():
    result = made([1, 2], 0.25)
    assert f"{result:.2f}" == "1.00 ± 0.25   2.00 ± 0.25" and f"{result}" == str(result)
    with pytest.raises(ValueError, match="format code"):
        format(result, "d")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)


def test_a_notebook_gets_a_table_in_which_names_stay_text():
    psi = lambda x: x
    psi.__name__ = "<b>ψ</b>"
    settings = {"<i>name</i>": "<img src=x> & $a$"}
    result = made([[1, 2], [3, 4]], 0.1, 0.02, settings=settings, control=cv.Control(psi))
    page, plain = Page(result._repr_html_()), Page(made([[1, 2], [3, 4]], 0.1)._repr_html_())
    assert page.tags == plain.tags and "table" in page.tags
    assert {"3.00 ± 0.12", *settings, *settings.values(), "Control(psi=<b>ψ</b>)"} <= {*page.texts}


def test_systems_print_what_they_were_given():
    beta = torch.tensor(2.0, requires_grad=True)
    system = cv.Langevin(cases.half_square, 8, beta=beta, mass=np.ones(8))
    assert repr(system) == "Langevin(potential=half_square, dim=8, beta=2, mass=<8 numbers>)"
    beta.data += 0.5
    assert "beta=2.5" in repr(pickle.loads(pickle.dumps(system)))
    sde = cv.SDE(torch.sin, [1, 0.5], 2, period=(cases.TAU, cases.TAU))
    assert repr(sde) == "SDE(drift=sin, diffusion=[1, 0.5], dim=2, period=(6.28319, 6.28319))"
    fast = cv.Overdamped(functools.partial(cases.half_square), 1)
    inner = "Overdamped(potential=half_square, dim=1)"
    assert (
        repr(cv.FastSlow(torch.mul, fast, 1))
        == f"FastSlow(slow_drift=mul, fast={inner}, slow_dim=1)"
    )
    simulation = cv.Simulation(fast, 3, 0.25, start=torch.zeros(3, 1))
    assert repr(simulation) == f"Simulation({inner}, replicas=3, dt=0.25, time=0)"


def test_any_keyword_is_printed():
    @prints_its_arguments
    class Box:
        def __init__(self, size, *, walls=None, calculus="ito"): ...

    assert repr(Box(2, walls=[(0, None), None])) == "Box(size=2, walls=[(0, None), None])"


def test_controls_print_what_they_hold():
    control = cv.train(cases.cosine(), cases.momentum, hidden=[5, 6], steps=2, seed=0)
    assert repr(control) == (
        "Control(psi=tanh network 4-5-6-1, psi_adjoint=psi reflected, 68 weights, "
        f"loss {control.losses[-1]:.2g} after 2 steps)"
    )
    own = cv.Control(psi_adjoint=torch.nn.Linear(2, 1))
    assert repr(own) == "Control(psi_adjoint=Linear, 3 weights)"
