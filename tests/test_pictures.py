"""The pictures of results and controls show the right curves, on axes that can be read."""

import dataclasses
import math

import cases
import numpy as np
import pytest
import torch
from cases import first, made
from scipy.signal import lfilter

import torchcv as cv
from torchcv._estimators import close_up
from torchcv._results.record import evidence_of

pytestmark = pytest.mark.slow

FIXED = {"time": 8, "dt": 0.01, "replicas": 2000, "seed": 0}


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def bars(figure):
    axes = panels(figure)["parts of the error"]
    names = [label.get_text() for label in axes.get_yticklabels()]
    return dict(zip(names, (bar.get_width() for bar in axes.patches), strict=True))


def ou_series():
    decay = math.exp(-0.1)
    noise = np.random.default_rng(0).standard_normal((5200, 8)) * math.sqrt(1 - decay**2)
    return cv.from_series(lfilter([1], [1, -decay], noise, axis=0)[200:], dt=0.1)


KINDS = {
    "estimate": lambda: cv.estimate(cases.ou(), first, rtol=0.03, seed=0),
    "green-kubo": lambda: cv.green_kubo(cases.ou(), first, **FIXED),
    "half-einstein": lambda: cv.half_einstein(cases.ou(), first, **FIXED),
    "weighted": lambda: cv.half_einstein(cases.ou(), first, weight="parzen", stride=4, **FIXED),
    "series": ou_series,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_curves_are_those_of_an_ornstein_uhlenbeck_process(kind):
    result = KINDS[kind]()
    figure, evidence = result.plot(), evidence_of(result)
    time, value = panels(figure)["correlation"].lines[0].get_data()
    assert len(time) > 20 and time[0] == 0 and time[-1] >= result.time
    # Means over a slice of a block round off the cusp at lag 0. Euler's step costs 1% at most.
    cusp = time[1] / 3 * np.exp(-time) * (kind == "estimate")
    allowed = 4.5 * evidence.correlation.stderr.cpu().numpy() + 0.01 + cusp
    assert (abs(value - np.exp(-time)) < allowed).all() and np.median(allowed) < 0.15
    running = figure.axes[0]
    assert running.lines[1].get_xdata()[0] == result.time
    if running.get_title() == "running integral":
        time, value = running.lines[0].get_data()
        allowed = 4.5 * evidence.integral.stderr.cpu().numpy() + 0.02 + time[1] / 3 * np.exp(-time)
        assert len(time) >= 20 and (abs(value - 1 + np.exp(-time)) < allowed).all()
    assert bars(figure)["whole error"] == pytest.approx(float(result.stderr + result.bias))


def test_a_cross_correlation_runs_forward_in_time():
    system, rho = cases.rotating(2)
    result = cv.estimate(system, cases.identity, rtol=0.05, control=False, seed=0, device="cpu")
    time, value, stderr = evidence_of(result[0, 1]).correlation
    exact = rho[0, 1].sign() * (-time).exp() * (2 * time).sin() / 2
    assert ((value - exact).abs() < 4.5 * stderr + 0.02)[1:].all() and exact.abs().max() > 0.2


def test_the_close_up_changes_no_result(monkeypatch):
    seen = cv.estimate(cases.ou(), first, rtol=0.05, seed=0)
    monkeypatch.setattr(close_up, "_MOST_PRODUCTS_AT_ALL", 0)
    unseen = cv.estimate(cases.ou(), first, rtol=0.05, seed=0)
    assert seen.value == unseen.value and seen.stderr == unseen.stderr
    assert "correlation" not in panels(unseen.plot())
    parts = bars(seen.plot())
    noise = math.hypot(*(size for name, size in parts.items() if name.startswith("noise")))
    bias = sum(size for name, size in parts.items() if name.startswith("bias"))
    assert (noise, bias) == pytest.approx((float(seen.stderr), float(seen.bias)))
    assert parts["tolerance"] == pytest.approx(0.05 * float(seen))


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_every_tick_reads_as_its_own_number(unit):
    nearly_exact = cv.Control(lambda x: 0.999 * x[..., 0], lambda x: 0.999 * x[..., 0])
    result = cv.green_kubo(cases.ou(), first, control=nearly_exact, **FIXED)
    figure = (0.4826 * unit * result).plot()
    figure.draw_without_rendering()
    assert "correlation of the residuals" in panels(figure)
    axis = figure.axes[0].yaxis
    shown = [float(label.get_text().replace("−", "-")) for label in axis.get_ticklabels()]
    assert not axis.get_offset_text().get_text() and len(set(shown)) == len(shown) > 2
    assert shown == pytest.approx(list(axis.get_ticklocs()), rel=1e-12, abs=0)


def test_each_point_of_a_batch_keeps_its_own_curves():
    system, x = cases.multiscale(1), [[0.5, 1, 0], [1, 2, 0]]
    found = cv.homogenize(system, x, rtol=0.1, seed=0)
    alone = cv.homogenize(system, x[0], rtol=0.1, seed=0).diffusion[2, 2]
    one, other = (each.plot().axes[0].lines for each in (found.diffusion[0, 2, 2], alone))
    for line, expected in zip(one[:2], other[:2], strict=True):
        np.testing.assert_array_equal(line.get_xydata(), expected.get_xydata())
    assert "4 of 6 entries" in found.drift.plot().get_supxlabel()
    assert f"{found:.1f}".count("±") == 24 and found._repr_html_().count("±") == 24


@pytest.mark.parametrize("numbers", [(0, 0, 0), (3, 0.1, math.inf), ([1, 2], 0.1, 0.2)], ids=str)
def test_a_result_without_curves(numbers, tmp_path):
    figure = dataclasses.replace(made(*numbers), time=0).plot(tmp_path / "plot.png")
    assert set(panels(figure)) == {"value", "parts of the error"}
    assert (tmp_path / "plot.png").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"


def test_a_doubt_is_written_on_the_picture():
    with pytest.warns(UserWarning, match="not decayed"):
        result = cv.green_kubo(cases.ou(), first, **{**FIXED, "time": 0.5})
    assert "not decayed" in result.plot().get_supxlabel() and "not decayed" in result._repr_html_()


def test_a_control_along_one_coordinate():
    """For ψ = a·x, the residual is (1 − a)·x."""
    control = cv.Control(lambda x: 0.75 * x, lambda x: 0.5 * x)
    state = torch.get_rng_state()
    figure = control.plot(cases.ou(2), cases.identity, along=1, component=1)
    assert torch.equal(state, torch.get_rng_state())
    for axes, slope in zip(figure.axes, (0.75, 1, 0.25, 0.5, 1, 0.5), strict=True):
        x, y = axes.lines[0].get_data()
        assert np.gradient(y, x) == pytest.approx(slope, abs=1e-5) and x[0] < -2 < 2 < x[-1]
    assert "0.25 of g" in figure.axes[2].get_title() and "0.5 of f" in figure.axes[5].get_title()


def test_a_control_along_two_coordinates(tmp_path):
    """For ψ = p, the residual of g = p is the force."""
    system, momentum = cases.paper(0), cases.momentum
    figure = cv.Control(momentum).plot(system, momentum, at=[0, 1, 0, 1], path=tmp_path / "c.pdf")
    residual = figure.axes[2]
    assert (residual.get_xlabel(), residual.get_ylabel()) == ("q[0]", "p[0]")
    found = np.asarray(residual.collections[0].get_array())
    force = -np.sin(2 * np.linspace(0, cases.TAU, found.shape[1]))
    assert abs(found - force).max() < 1e-4 and (tmp_path / "c.pdf").stat().st_size


def test_a_control_for_all_slow_states():
    system = cases.multiscale(1)
    figure = cv.train(system, steps=0, seed=0).plot(system, along=(0, -1), component=2)
    assert figure.axes[0].get_ylabel() == "x[4]"


@pytest.mark.parametrize(
    "wrong",
    [{"along": 2}, {"along": (0, 0)}, {"along": ()}, {"at": [0]}, {"component": 1}],
    ids=str,
)
def test_bad_arguments_of_a_controls_picture(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} must"):
        cv.Control(first).plot(cases.ou(2), first, **wrong)
