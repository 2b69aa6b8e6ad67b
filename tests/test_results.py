"""Reading, merging, logging and interrupting an estimate."""

import cases
import pytest
import torch
from cases import agrees, first, identity
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcv as cv
from torchcv._estimators.tally import Tally

SETTINGS = {"time": 6, "dt": 0.01}


def run(seed, replicas=1000, f=first, **arguments):
    return cv.green_kubo(cases.ou(), f, replicas=replicas, seed=seed, **SETTINGS, **arguments)


def test_interval_str_and_plot(tmp_path):
    result = run(0, f=identity)
    low, high = result.interval(0.95)
    assert ((high - low) / (2 * result.stderr)).item() == pytest.approx(1.9623, abs=1e-4)
    assert f"{result.value.item():.7g} ± " in str(result) and "replicas=1000" in str(result)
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


def test_tensorboard(tmp_path):
    control = cv.train(cases.ou(), first, steps=3, seed=0, log_dir=tmp_path / "training")
    result = run(0, 5000, log_dir=tmp_path / "run")
    training, log = (
        EventAccumulator(str(tmp_path / name)).Reload() for name in ("training", "run")
    )
    assert [event.value for event in training.Scalars("training/loss")] == pytest.approx(
        control.losses
    )
    for tag, value in (
        ("estimate", result.value),
        ("stderr", result.stderr),
        ("variance", result.variance),
    ):
        events = log.Scalars(f"green-kubo.plain/{tag}")
        assert len(events) == 20 and (events[-1].step, events[-1].value) == (
            600,
            pytest.approx(value.item()),
        )


def test_progress_bars(capsys):
    run(0)
    assert not capsys.readouterr().err
    run(0, progress=True)
    assert "green-kubo" in capsys.readouterr().err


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
