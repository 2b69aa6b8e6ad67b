"""Training, the user's own loop, and checkpoints."""

import contextlib
import gc
import os
import pickle
from dataclasses import replace

import cases
import pytest
import torch
from cases import agrees, first, identity, momentum
from safetensors.torch import save_file
from storing import own_features
from torch import nn

import torchcv as cv
from torchcv._call import calling
from torchcv._controls.ansatz.dense import Dense
from torchcv._controls.equation import training_equations
from torchcv._controls.networks.features import OwnFeatures
from torchcv._controls.training import Trainer
from torchcv.kernels.loop import _compiled

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:the correlation has not decayed"),
]
SHORT = {"time": 6, "dt": 0.05, "replicas": 200, "seed": 0}


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 8), nn.SiLU(), nn.Linear(8, 1))


@pytest.mark.parametrize(
    "recipe",
    [
        {},
        {"activation": "gelu"},
        {"features": own_features},
        {"derivatives": "finite-difference"},
        {"optimizer": "adam", "steps": 400, "lr": 0.02},
    ],
)
def test_training_cuts_the_variance(recipe):
    system = cases.cosine()
    control = cv.train(system, momentum, **{"steps": 15, "seed": 0, **recipe})
    result = cv.green_kubo(
        system, momentum, control=control, **SHORT | {"time": 10, "replicas": 2000}
    )
    assert result.variance < 1e-2
    agrees(result, cases.COSINE_MOBILITY[1])


@pytest.mark.parametrize("derivatives", ["exact", "finite-difference"])
@pytest.mark.parametrize("activation", ["tanh", "gelu"])
def test_gauss_newton_jacobian(derivatives, activation):
    system, options = cases.rotating(2)[0], {"seed": 0, "dtype": torch.float64}
    psi = cv.train(system, identity, hidden=(4, 3), activation=activation, steps=0, **options).psi
    with calling({**options, "derivatives": derivatives}) as call:
        loss = psi.loss(training_equations(system, identity, None, call)[0], 0, 6)
        weights = psi.vector()
        batch = next(loss.validation_and_fresh(6)[1])
        jacobian = loss.form.jacobian(weights, batch)[1]
        direction = torch.linspace(-1, 1, len(jacobian)).to(jacobian).sin()
        ends = [loss.form.residuals(weights + h * direction, batch) for h in (1e-3, -1e-3)]
    torch.testing.assert_close(
        (ends[0] - ends[1]) / 2e-3, direction @ jacobian, rtol=1e-3, atol=1e-4
    )


def test_gauss_newton_stops_when_nothing_is_gained():
    assert len(cv.train(cases.cosine(), momentum, hidden=2, steps=1000, seed=0).losses) < 500


def test_warm_starts_leave_the_given_control_alone():
    system = cases.cosine()
    start = cv.train(system, momentum, steps=5, seed=0)
    before = {name: tensor.clone() for name, tensor in start.state_dict().items()}
    better = cv.train(system, momentum, control=start, steps=10, seed=0)
    result = cv.estimate(system, momentum, control=start, rtol=1e-5, seed=0)
    torch.testing.assert_close(dict(start.state_dict()), before, rtol=0, atol=0)
    assert (
        better.losses[:5] == start.losses == result.control.losses[:5]
        and better.losses[-1] < start.losses[-1]
    )


def test_the_users_own_loop_recompiles_and_leaks_nothing():
    system, psi = cases.ou(), network()
    control = cv.Control(psi, psi)
    optimizer = torch.optim.AdamW(control.parameters(), 0.03)
    variances, tensors = [], []
    for step in range(120):
        optimizer.zero_grad()
        control.loss(system, first, batch=128).backward()
        optimizer.step()
        if step % 2 == 0:
            variances.append(
                cv.green_kubo(
                    system, first, control=control, derivatives="exact", **SHORT
                ).variance.item()
            )
        if step in (70, 118):
            gc.collect()
            tensors.append(
                (
                    sum(type(o) is torch.Tensor for o in gc.get_objects()),
                    _compiled.cache_info().misses,
                )
            )
    assert variances[-1] < 1e-3 * variances[0] and len(set(variances)) == len(variances)
    assert tensors[1] == tensors[0]


@pytest.mark.parametrize(
    "mode",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
def test_global_modes_change_nothing(mode):
    def everything(context):
        with context():
            depth = torch.ones((), device="cpu") / 2
            system = cases.cosine(depth)
            control = cv.train(system, momentum, steps=2, seed=0)
            return [
                cv.green_kubo(system, momentum, control=control, **SHORT).value,
                cv.Simulation(system, 3, 0.1, seed=0).advance(2),
            ]

    torch.testing.assert_close(everything(mode), everything(contextlib.nullcontext))


def test_global_state_is_left_alone():
    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.get_float32_matmul_precision(),
        )

    torch.set_float32_matmul_precision("medium")
    try:
        before = state()
        cv.estimate(cases.ou(), first, rtol=1e-3, seed=0)
        cv.train(cases.ou(), first, optimizer="adam", steps=2, seed=0)
        assert state() == before
    finally:
        torch.set_float32_matmul_precision("highest")


def same_function(a, b, size):
    x = torch.linspace(-1, 1, 3 * size).view(3, size)
    torch.testing.assert_close(
        [a.cpu().psi(x), a.psi_adjoint(x)], [b.psi(x), b.psi_adjoint(x)], rtol=0, atol=0
    )


@pytest.mark.parametrize(
    "arguments",
    [
        (cases.paper(), momentum),
        (cases.ou(), first),
        (cases.rotating(2)[0], identity),
        (cases.multiscale(1),),
    ],
)
def test_a_trained_control_loads_from_its_path_alone(tmp_path, arguments):
    control = cv.train(*arguments, steps=1, seed=0)
    control.save(tmp_path / "control")
    loaded = cv.Control.load(tmp_path / "control")
    same_function(control, loaded, control._size)
    assert (
        len(list(loaded.parameters())) == len(list(control.parameters()))
        and loaded.losses == control.losses
    )


def test_own_code_is_asked_for(tmp_path):
    path = tmp_path / "control"
    control = cv.train(cases.cosine(), momentum, features=own_features, steps=1, seed=0)
    control.save(path)
    with pytest.raises(ValueError, match=r"features=\.\.\."):
        cv.Control.load(path)
    same_function(control, cv.Control.load(path, features=own_features), 2)
    control = cv.Control(network().requires_grad_(False), first)
    control.psi[0].weight.mul_(2)
    control.save(path)
    with pytest.raises(ValueError, match=r"psi_adjoint=\.\.\."):
        cv.Control.load(path, psi=network())
    with pytest.raises(ValueError, match="must match the file"):
        cv.Control.load(path, psi=nn.Linear(1, 1), psi_adjoint=first)
    same_function(control, cv.Control.load(path, psi=network(), psi_adjoint=first), 1)


def test_bad_files(tmp_path):
    path = tmp_path / "control"
    control = cv.train(cases.cosine(), momentum, steps=0, seed=0)
    control.save(path)
    with pytest.raises(ValueError, match="dimension 4, found one trained for dimension 2"):
        cv.green_kubo(cases.paper(), momentum, control=cv.Control.load(path), **SHORT)
    good = path.read_bytes()
    save_file({"weight": torch.ones(1)}, path)
    contents = {
        "truncated": [good[:-9], good[:20], b"", pickle.dumps(print), path.read_bytes()],
        "damaged": [good[:-1] + bytes([good[-1] ^ 1])],
        "version 7": [good.replace(rb"version\": 3", rb"version\": 7")],
    }
    for message, files in contents.items():
        for content in files:
            path.write_bytes(content)
            with pytest.raises(ValueError, match=message):
                cv.Control.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "control"
    path.write_bytes(b"old")

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        cv.Control(network()).save(path)
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("control", b"old")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"activation": "relu"}, "activation"),
        ({"optimizer": "sgd"}, "optimizer"),
        ({"hidden": [0]}, "hidden"),
        ({"lr": 0}, "lr"),
        ({"hidden": 99, "optimizer": "gauss-newton"}, "at most 4000"),
        ({"features": torch.abs}, "kinks"),
    ],
)
def test_bad_recipes(arguments, message):
    with pytest.raises(ValueError, match=message):
        cv.train(cases.ou(), first, **arguments)


@pytest.mark.parametrize(("height", "message"), [(1.0, "kinks"), (float("nan"), "finite")])
def test_new_weights_are_checked_again(height, message):
    system, weight = cases.ou(), torch.zeros(())
    control = cv.Control(lambda x: x[..., 0] + weight * x[..., 0].abs())
    assert control.loss(system, cases.first, seed=0) < 1e-3
    weight += height
    with pytest.raises(ValueError, match=message):
        control.loss(system, cases.first, seed=0)


@pytest.mark.skipif(os.name != "posix", reason="needs a umask")
@pytest.mark.parametrize("umask", [0o022, 0o002, 0o077], ids=oct)
def test_a_saved_control_follows_the_umask(umask, tmp_path):
    before = os.umask(umask)
    try:
        cv.Control(torch.nn.Linear(1, 1)).save(tmp_path / "control")
    finally:
        os.umask(before)
    assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o666 & ~umask]


def test_a_new_ansatz_needs_only_its_own_class():
    class Even(Dense):
        """ψ(x) = network(x²)."""

        def in_words(self):
            return "an even network"

    square, system = lambda x: x[..., 0] ** 2, cases.ou()
    features = OwnFeatures(torch.square, torch.ones(3, 1, dtype=torch.float64))
    control = cv.Control(Even(features, [4], (), "tanh", torch.float32))
    control = cv.train(system, square, control=control, optimizer="gauss-newton", steps=30, seed=0)
    assert "an even network" in repr(control) and control.losses[-1] < 1e-3 * control.losses[0]


def test_the_error_of_a_sampled_mean_is_no_floor_under_the_loss():
    system = cv.Overdamped(lambda x: x.square().sum(-1) / 2, 8)
    control = cv.train(system, identity, hidden=8, features=identity, steps=0, seed=0)
    with calling({"seed": 0, "derivatives": "exact"}) as call:
        right = training_equations(system, identity, None, call)
        wrong = [replace(each, mean=each.mean + torch.linspace(-1, 1, 8)) for each in right]
        losses = [Trainer.of(control, equations).loss for equations in (right, wrong)]
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)
