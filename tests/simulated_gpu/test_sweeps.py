"""Sweeps, the basis and `previous=`, on the simulated GPU."""

import cases
import torch

import torchcv as cv


def test_a_sweep_on_a_basis_with_gradients(gpu):
    depths = torch.tensor([0.5, 1.0], device="cuda", requires_grad=True)
    make = lambda depth: cv.Overdamped(lambda x: depth * cases.washboard(x), 1, period=cases.TAU)
    curve = cv.sweep(cv.effective_diffusion, make, depths, seed=0)[:, 0, 0]
    exact = torch.special.i0(host := depths.detach().cpu().requires_grad_()) ** -2
    cases.agrees(curve, exact.detach(), 1e-6)
    assert curve.value.is_cuda and "depth" in str(curve) and curve.plot().axes
    (curve.value.sum().cpu() + exact.sum()).backward()
    torch.testing.assert_close(depths.grad.cpu(), host.grad, rtol=1e-3, atol=0)


def test_a_spline_in_a_kernel_and_a_previous_result(gpu):
    result, system = None, cv.SDE(torch.neg, 2**0.5, 1, sampler=lambda n: torch.randn(n, 1))
    control = cv.estimate(cv.Overdamped(cases.half_square, 1), torch.sin, seed=0).control
    assert (
        cv.green_kubo(
            system, torch.sin, control=cv.Control(control.psi), time=8, dt=0.05, replicas=99, seed=0
        ).backend
        == "triton"
    )
    for seed in (0, 1):
        result = cv.estimate(system, cases.first, rtol=0.05, previous=result, seed=seed)
        cases.meets(result, 1, 0.05)


def test_waves_and_polynomials_with_a_gradient(gpu):
    found, result = [], cv.mobility(cases.paper(), rtol=0.1, control=False, device="cpu", seed=0)
    cheap = cv.mobility(cases.paper(), rtol=0.1, previous=result, seed=1)
    assert cheap.value.is_cuda and cheap.settings["estimator"] == "windowed"
    for device in ("cpu", "cuda"):
        depth = torch.tensor(0.5, device=device, requires_grad=True)
        system = cv.Langevin(lambda q, a=depth: -a * q.cos().sum(-1), 2, period=cases.TAU)
        result = cv.mobility(system, previous=result, device=device, seed=0)
        assert result.settings["estimator"] == "basis" and result.value.device.type == device
        cases.meets(result, cases.COSINE_MOBILITY[1] * torch.eye(2), 1e-3)
        found += torch.autograd.grad(result.value.trace(), depth)
    torch.testing.assert_close(found[1].cpu(), found[0])
