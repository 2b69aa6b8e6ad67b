import math

import cases
import pytest
import torch
from cases import agrees, first, identity, momentum
from scipy.integrate import quad
from scipy.special import i0

import torchcv as cv
from torchcv._estimators import chunks, fixed_run
from torchcv._estimators.weights import WEIGHTS

pytestmark = pytest.mark.slow

UNDECAYED = pytest.mark.filterwarnings("ignore:the correlation has not decayed")
VARIATES = [None, "forward", "adjoint", "combined"]


@pytest.mark.parametrize("estimator", [cv.green_kubo, cv.half_einstein])
@pytest.mark.parametrize("variate", VARIATES[1:])
def test_an_exact_control_leaves_no_variance(estimator, variate):
    system = cases.free(mass=4, friction=2)
    psi = lambda x: x[..., 1:] / 2
    result = estimator(
        system,
        system.velocity,
        time=2,
        dt=0.05,
        replicas=100,
        control=cv.Control(psi, psi),
        variate=variate,
        derivatives="exact",
        dtype=torch.float64,
        seed=0,
    )
    assert result.variance < 1e-28 and result.stderr < 1e-4
    agrees(result, 0.5)


@pytest.mark.parametrize("variate", VARIATES)
@pytest.mark.parametrize("estimator", [cv.green_kubo, cv.half_einstein])
def test_poor_controls_keep_the_mean_of_a_lopsided_matrix(estimator, variate):
    system, rho = cases.rotating(2)
    mixing = torch.tensor([[1, 0, 2], [0.5, -1, 1]], dtype=torch.float64)
    g = lambda x: x @ mixing + 7
    untrained = cv.train(system, identity, g, steps=0, seed=0)
    time, replicas = (6, 20_000) if estimator is cv.green_kubo else (100, 2000)
    result = estimator(
        system,
        identity,
        g,
        time=time,
        dt=0.005,
        stride=8,
        replicas=replicas,
        seed=0,
        control=variate and untrained,
        variate=variate,
        derivatives="exact",
    )
    assert result.value.shape == (2, 3) and result.stderr.max() < 0.03
    # First order in dt and in 1/T, of entries below 0.6.
    agrees(result, rho @ mixing, 0.008)


@UNDECAYED
def test_green_kubo_bias_and_variance():
    replicas, time, dt = 200_000, 2, 0.002
    result = cv.green_kubo(cases.ou(), first, time=time, dt=dt, replicas=replicas, seed=0)
    agrees(result, 1 - math.exp(-time), dt)
    # A product of two normals has a kurtosis of at most 15.
    assert result.variance.item() == pytest.approx(
        2 * time - 1 + math.exp(-2 * time), rel=4 * (14 / replicas) ** 0.5
    )


@pytest.mark.parametrize("name", WEIGHTS)
def test_half_einstein_mean_and_limiting_variance(name):
    w = lambda v: float(WEIGHTS[name](torch.tensor(v, dtype=torch.float64)))
    result = cv.half_einstein(
        cases.ou(), first, time=4, dt=0.004, stride=5, replicas=20_000, weight=name, seed=0
    )
    agrees(result, quad(lambda t: (1 - t / 4) * w(t / 4) * math.exp(-t), 0, 4)[0], 0.004)
    result = cv.half_einstein(
        cases.ou(), first, time=300, dt=0.05, stride=4, replicas=4000, weight=name, seed=0
    )
    limit = 4 * quad(lambda v: (1 - v) * w(v) ** 2, 0, 1)[0]
    assert result.variance.item() == pytest.approx(limit, rel=4 * (14 / 4000) ** 0.5)


def test_the_weights_are_the_papers():
    at = torch.tensor([0.25, 0.75])
    expected = [
        [1, 1],
        [0.75, 0.25],
        [23 / 32, 1 / 32],
        [0.85355, 0.14645],
        [15 / 16, 7 / 16],
        [0.8, 4 / 7],
        [16 / 17, 0.64],
    ]
    torch.testing.assert_close(
        torch.stack([w(at) for w in WEIGHTS.values()]), torch.tensor(expected)
    )


@UNDECAYED
@pytest.mark.parametrize("weight", [None, "constant", lambda t: math.cos(t)])
def test_sums_are_the_trapezoid_rule_on_the_paths(weight):
    system, f, g = cases.rotating(2)[0], first, lambda x: x[..., 1] ** 3
    settings, count, h = {"seed": 3, "dtype": torch.float64}, 9, 0.02
    simulation = cv.Simulation(system, 5, h / 2, **settings)
    path = torch.stack([simulation.state, *(simulation.advance(2) for _ in range(count))]).cpu()
    ends = torch.ones(count + 1).double()
    lags = torch.arange(count + 1) - torch.arange(count + 1)[:, None]
    ends[::count] = 0.5
    if weight is None:
        matrix = torch.eye(count + 1)[0, :, None] * ends * h
    else:
        shape = (lags.double() / count).cos() if callable(weight) else 1
        matrix = shape * ((lags > 0) + 0.5 * (lags == 0)) * ends * ends[:, None] * h / count
    estimator = (
        cv.green_kubo
        if weight is None
        else lambda *a, **k: cv.half_einstein(*a, weight=weight, **k)
    )
    result = estimator(system, f, g, time=count * h, dt=h / 2, stride=2, replicas=5, **settings)
    # Both observables are odd, so their means vanish.
    expected = torch.einsum("sk,st,tk->k", f(path), matrix, g(path)).var()
    torch.testing.assert_close(result.variance.cpu(), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("system", "f", "truth"),
    [
        (cases.ou(), lambda x: x[..., 0] ** 2, 1),
        (
            cases.free(2, friction=2, beta=0.5),
            lambda x: x[..., 2] * x[..., 3],
            1 / (2 * 2 * 0.5**2),
        ),
        (cases.free(mass=3, friction=4, beta=2), lambda x: x[..., 1] / 3, 1 / 8),
        (
            cv.Overdamped(lambda x: -x[..., 0].cos(), 1, period=cases.TAU),
            lambda x: x[..., 0].sin(),
            1 - 1 / i0(1) ** 2,
        ),
        (cases.multiplicative()[0], first, cases.multiplicative()[1]),
        (cv.SDE(torch.neg, torch.tensor([1, 0.5]), 2), identity, [[0.5, 0], [0, 0.125]]),
    ],
)
def test_closed_forms(system, f, truth):
    result = cv.green_kubo(system, f, time=6, dt=0.005, replicas=60_000, seed=0)
    agrees(result, truth, 0.005 * torch.tensor(truth).max())


@pytest.mark.parametrize(
    "known", [{"sampler": lambda n: torch.randn(n, 2) / 2**0.5}, {"sampler": None}]
)
def test_without_a_density_only_the_forward_variate_exists(known):
    system, rho = cases.rotating(0.5, **known)
    control = cv.train(system, identity, steps=15, seed=0)
    settings = {"time": 5, "dt": 0.01, "replicas": 2000, "seed": 0}
    result = cv.green_kubo(system, identity, control=control, **settings)
    assert (result.settings["variate"], result.settings["static"]) == ("forward", "samples")
    assert result.variance.max() < 1e-2
    agrees(result, rho)
    with pytest.raises(ValueError, match="log_density"):
        cv.green_kubo(system, identity, control=control, variate="adjoint", **settings)


def test_stderr_includes_the_static_term():
    # With another f, the static term is no square of slopes, which would be a constant here.
    exact, f = cv.Control(first), lambda x: first(x) ** 3 / 3
    result = cv.green_kubo(
        cases.ou(), f, first, time=1, dt=0.1, replicas=100, control=exact, static="samples", seed=0
    )
    assert result.stderr > 10 * (result.variance / 100).sqrt()
    agrees(result, 1)


def test_poor_centring_does_not_bias_a_long_window():
    system = cv.SDE(torch.neg, 2**0.5, 1, sampler=lambda n: torch.randn(n, 1))
    agrees(cv.half_einstein(system, first, time=2e4, dt=0.25, replicas=500, seed=0), 1)


@UNDECAYED
@pytest.mark.parametrize("weight", ["constant", "bartlett"])
def test_chunks_change_nothing(monkeypatch, weight):
    run = lambda: cv.half_einstein(
        cases.paper(), momentum, time=1, dt=0.05, replicas=3001, weight=weight, seed=2**40
    )
    whole = run()
    monkeypatch.setattr(fixed_run, "chunk_size", lambda *_: 333)
    torch.testing.assert_close(
        (run().value, run().stderr), (whole.value, whole.stderr), rtol=1e-12, atol=0
    )


def test_a_chunk_does_not_grow_with_the_work():
    loop = cv.Simulation(cases.paper(), 1, 0.1, device="cpu")._current_kernels()[1]
    assert chunks.chunk_size(loop, 10, 1e-12) * 16 <= 2**22


@UNDECAYED
def test_adjoint_green_kubo_reads_the_network_at_time_zero_only():
    def calls(time):
        seen = []
        psi = lambda x: seen.append(len(x)) or x[..., 0] / 2
        cv.green_kubo(
            cases.ou(),
            first,
            time=time,
            dt=0.1,
            replicas=7,
            control=cv.Control(None, psi),
            backend="torch",
            seed=0,
        )
        return seen.count(7 * 5)

    assert calls(1) == calls(10) == 1


@UNDECAYED
@pytest.mark.parametrize(
    ("time", "dt", "stride", "used"),
    [(0.3, 0.1, 1, 0.3), (0.34, 0.1, 1, 0.3), (0.36, 0.1, 1, 0.4), (1, 0.1, 3, 0.9)],
)
def test_time_is_rounded_to_whole_reads(time, dt, stride, used):
    result = cv.green_kubo(cases.ou(), first, time=time, dt=dt, stride=stride, replicas=2, seed=0)
    assert result.time == pytest.approx(used) == result.history.time[-1].item()


@pytest.mark.parametrize("estimator", [cv.green_kubo, cv.half_einstein])
@pytest.mark.parametrize(
    ("system", "time"),
    [(cases.ou(), 0.7), (cv.Langevin(cases.half_square, 1, friction=0.05), 4.5 * math.pi)],
)
def test_an_undecayed_correlation_is_reported(estimator, system, time):
    with pytest.warns(UserWarning, match="not decayed"):
        assert not estimator(system, first, time=time, dt=0.02, replicas=1000, seed=0).converged


def test_a_constant_observable_gives_zero(backend):
    result = cv.green_kubo(
        cases.ou(),
        lambda x: 0 * x[..., 0] + 0.1,
        time=0.2,
        dt=0.1,
        replicas=9,
        backend=backend,
        seed=0,
    )
    assert result.value == 0 == result.stderr


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (cv.Langevin(lambda q: -1e4 * q[..., 0].cos(), 1, period=cases.TAU), 0.021),
        (cv.Overdamped(lambda q: 500 * q[..., 0] ** 2, 1), 0.0021),
        (cv.Overdamped(lambda q: q[..., 0] ** 4, 1), 0.2),
        (cases.rotating(10)[0], 0.03),
    ],
)
def test_an_unstable_step_is_refused(backend, system, dt):
    with pytest.raises(ValueError, match="smaller dt"):
        cv.green_kubo(
            system,
            lambda x: x[..., 0].sin(),
            time=60 * dt,
            dt=dt,
            replicas=500,
            backend=backend,
            seed=0,
        )


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"dt": 0}, ValueError, "dt must be a positive"),
        ({"dt": "0.1"}, TypeError, "dt must be"),
        ({"time": -1}, ValueError, "time must be a positive"),
        ({"time": 0.01}, ValueError, "time must be at least"),
        ({"time": 1e20}, ValueError, "at most"),
        ({"time": 1e8, "weight": "parzen"}, ValueError, "larger stride"),
        ({"replicas": 1}, ValueError, "replicas must be at least 2"),
        ({"replicas": 2.5}, ValueError, "replicas must be a whole"),
        ({"stride": 0}, ValueError, "stride"),
        ({"seed": -1}, ValueError, "seed"),
        ({"weight": "hann"}, ValueError, "weight must be one of"),
        ({"weight": None}, ValueError, "weight must be one of"),
        ({"weight": lambda t: 2 - t}, ValueError, "weight must be 1 at 0"),
        ({"variate": "both"}, ValueError, "variate must be one of"),
        ({"variate": "forward"}, ValueError, "needs a control"),
        ({"variate": "combined", "control": cv.Control(momentum)}, ValueError, "psi_adjoint"),
        ({"control": momentum}, TypeError, "control must be a Control"),
        ({"control": cv.Control(first)}, ValueError, "psi must be periodic"),
        ({"control": cv.Control(lambda x: x.sin())}, ValueError, "psi must return shape"),
        ({"control": cv.Control(lambda x: x[..., 1].relu())}, ValueError, "ReLU"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"derivatives": "auto"}, ValueError, "derivatives must be one of"),
        ({"static": "exact"}, ValueError, "static must be one of"),
        ({"dtype": torch.float16}, ValueError, "dtype must be"),
        ({"replica": 3}, TypeError, "unknown option 'replica'"),
        ({"f": first}, ValueError, "f must be periodic"),
        ({"f": lambda x: x[..., 1].log()}, ValueError, "f must be finite"),
        ({"f": lambda x: x[..., 5]}, ValueError, "f must be a function of states of size 2"),
        ({"f": 3}, TypeError, "f must be a function"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        cv.half_einstein(
            cases.cosine(), **{"f": momentum, "time": 1, "dt": 0.1, "replicas": 4, **change}
        )
