"""An estimate's interval, and merging and interrupting one."""

import cases
import pytest
import torch
from cases import agrees, first, identity

import torchcv as cv
from torchcv._estimators.tally import Tally

SETTINGS = {"time": 6, "dt": 0.01}


def run(seed, replicas=1000, f=first, **arguments):
    return cv.green_kubo(cases.ou(), f, replicas=replicas, seed=seed, **SETTINGS, **arguments)


def test_interval_and_plot(tmp_path):
    result = run(0, f=identity)
    low, high = result.interval(0.95)
    assert ((high - low) / (2 * result.stderr)).item() == pytest.approx(1.9623, abs=1e-4)
    assert result.plot(tmp_path / "plot.png").axes[0].lines[0].get_ydata()[-1] == float(result)
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    with pytest.raises(ValueError, match="level"):
        result.interval(95)


def test_merge():
    a, b = run(0, 1000), run(1, 3000)
    both = a.merge(b)
    assert both.replicas == 4000 and both.stderr < b.stderr
    torch.testing.assert_close(both.value, (a.value + 3 * b.value) / 4)
    for other, message in (
        (run(1), "repeated seed"),
        (run(2, f=identity), "shape"),
        (run(2, f=lambda x: 9 * x[..., 0]), "one quantity"),
    ):
        with pytest.raises(ValueError, match=message):
            both.merge(other)


def interrupt_after(monkeypatch, replicas):
    plus = Tally.plus

    def interrupted(self, samples):
        if self.count >= replicas:
            raise KeyboardInterrupt
        return plus(self, samples)

    monkeypatch.setattr(Tally, "plus", interrupted)
    monkeypatch.setattr("torchcv._estimators.windowed.chunk_size", lambda *_: 256)


@pytest.mark.parametrize("automatic", [False, True])
def test_ctrl_c_keeps_the_finished_replicas(monkeypatch, automatic):
    interrupt_after(monkeypatch, 600)
    with pytest.warns(UserWarning, match="interrupted"):
        result = cv.estimate(cases.ou(), first, rtol=1e-7, seed=0) if automatic else run(0, 10**9)
    assert result.replicas >= 600 and not result.converged
    agrees(result, 1)


def test_ctrl_c_with_nothing_finished_propagates(monkeypatch):
    interrupt_after(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        run(0)
