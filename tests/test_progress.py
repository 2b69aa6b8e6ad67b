"""The line of progress, and TensorBoard."""

import re
import time

import cases
import pytest
import torch
from cases import first
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcv as cv
from torchcv._results import report
from torchcv._results.progress import Line
from torchcv.kernels import Phase


def run(replicas=1000, f=first, **arguments):
    return cv.green_kubo(cases.ou(), f, time=6, dt=0.01, replicas=replicas, seed=0, **arguments)


def log_of(folder):
    return EventAccumulator(str(folder)).Reload()


@pytest.fixture
def at_every_beat(monkeypatch):
    for name in ("_REFRESH_SECONDS", "_ASKING_SECONDS", "_LOGGING_SECONDS"):
        monkeypatch.setattr(report, name, 0)


def test_nothing_shows_off_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(report, "_QUIET_SECONDS", 0)
    run()
    assert not capsys.readouterr().err


def test_one_line_follows_the_error_down_to_the_tolerance(capsys, at_every_beat):
    result = cv.estimate(cases.ou(), first, rtol=0.03, seed=0, progress=True)
    shown = capsys.readouterr().err
    rows = re.findall(r"\] estimating \| (\S+) ± (\S+), (\S+)× tolerance \| ~\d+ s left", shown)
    assert "\n" not in shown and "%" not in shown and float(rows[0][2]) > float(rows[-1][2])
    for value, error, excess in (map(float, row) for row in rows):
        assert abs(value - 1) < 5 * error and excess == pytest.approx(error / 0.03 / value, rel=0.2)
    assert result.value == cv.estimate(cases.ou(), first, rtol=0.03, seed=0, progress=False).value


def test_fixed_settings_and_training_show_what_they_have(capsys, at_every_beat):
    run(20_000, progress=True)
    assert re.search(r"green-kubo \| [\d.]+ ± [\d.]+ \| ~\d+ s left", capsys.readouterr().err)
    cv.train(cases.ou(), first, steps=3, seed=0, progress=True)
    assert re.search(r"training \| loss \S+ \| ~\d+ s left", capsys.readouterr().err)


def test_the_time_left(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    shown, work = report.Report(None, True), Phase("estimating", 100)

    def left(now, done=0):
        clock[0], work.done = now, done
        shown.show([work])
        return capsys.readouterr().err.split("|")[-1].strip()

    with shown.showing():
        # The first ten units waited for a compiler.
        left(50, 10)
        assert left(60, 20) == "~80 s left"
        shown.allow(1000)
        assert left(70, 30) == "≤16 min left"
        shown.expect(100)
        assert left(80, 40) == "~90 s left"
        # It is the second of four results, and the first took 80 s.
        shown.part(1, 4)
        shown.expect(50)
        assert left(90, 99) == "~3 min left"


def test_a_narrow_terminal_keeps_the_figures(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda file: (50, 24))
    line = Line(forced=True)
    line.write(3, "pilot: integrating the static term", "1.00 ± 0.10", "~5 s left")
    shown = capsys.readouterr().err.split("\r")[-1]
    line.close()
    assert len(shown) <= 50 and re.fullmatch(
        r"\[3 s\] pilot: .*… \| 1.00 ± 0.10 \| ~5 s left", shown
    )


def test_tensorboard_holds_the_losses_and_the_history(tmp_path):
    control = cv.train(cases.ou(), first, steps=3, seed=0, log_dir=tmp_path / "training")
    result = run(5000, log_dir=tmp_path / "run")
    training, log = log_of(tmp_path / "training"), log_of(tmp_path / "run")
    losses = [event.value for event in training.Scalars("training/loss")]
    assert losses == pytest.approx(control.losses)
    ends = {"estimate": result.value, "stderr": result.stderr, "variance": result.variance}
    for tag, value in ends.items():
        events = log.Scalars(f"green-kubo.plain/{tag}")
        assert len(events) == 20 and events[-1].step == 600
        assert events[-1].value == pytest.approx(value.item())


def test_tensorboard_follows_live_and_ends_with_the_figure(tmp_path, monkeypatch, at_every_beat):
    stands, readable = report.Report.stands, []

    def and_read(self, value, *errors):
        stands(self, value, *errors)
        readable.append((log_of(tmp_path).Scalars("progress/value")[-1].value, float(value)))

    monkeypatch.setattr(report.Report, "stands", and_read)
    result = cv.estimate(cases.ou(), first, rtol=0.03, seed=0, log_dir=tmp_path)
    assert len(readable) > 2 and all(read == pytest.approx(value) for read, value in readable)
    log = log_of(tmp_path)
    ends = {"value": result.value, "error": result.stderr + result.bias, "seconds_left": 0}
    for name, end in {**ends, "tolerance": 0.03 * result.value}.items():
        assert log.Scalars(f"progress/{name}")[-1].value == pytest.approx(float(end))
    assert log.Images("result/windowed.plain")[0].width > 1000
    printed = log.Tensors("printed/windowed.plain/text_summary")[0].tensor_proto.string_val[0]
    assert str(result).splitlines()[0] in printed.decode()


def every_card_has_a_line(log):
    for tag in log.Tags()["scalars"]:
        steps, values = zip(*((e.step, e.value) for e in log.Scalars(tag)), strict=True)
        assert len(steps) > 1 and list(steps) == sorted(set(steps)), tag
        assert torch.tensor(values).isfinite().all(), tag


def test_cards_of_a_short_run_in_tiny_units(tmp_path):
    result = run(f=lambda x: 2e-20 * x[..., 0], log_dir=tmp_path)
    every_card_has_a_line(log := log_of(tmp_path))
    last = log.Scalars("green-kubo.plain/estimate_in_1e-40")[-1]
    assert last.value == pytest.approx(float(result) / 1e-40)


def test_cards_of_a_batch(tmp_path, capsys):
    fast = cv.SDE(lambda y: -y, 2**0.5, 1, log_density=lambda y: -cases.half_square(y))
    system = cv.FastSlow(lambda x, y: x.sin() * y, fast, 1)
    cv.homogenize(system, [[0.5], [1.0]], rtol=0.1, seed=0, log_dir=tmp_path, progress=True)
    every_card_has_a_line(log := log_of(tmp_path))
    assert {tag.split("/")[0] for tag in log.Tags()["scalars"]} >= {"point_0", "point_1"}
    assert log.Tags()["images"] == ["result/drift", "result/diffusion"]
    assert "2/2 estimating" in capsys.readouterr().err
