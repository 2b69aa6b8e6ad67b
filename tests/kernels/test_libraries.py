"""torch.distributions, with validation on, and small linear algebra."""

import pytest
import torch
from fusing import compiled_backends, kernel_of, with_forces
from torch import distributions as d
from torch import linalg

from torchcv.kernels import Map

GENERATOR = torch.Generator().manual_seed(0)
MATRIX, DATA = (torch.randn(n, 4, dtype=torch.float64, generator=GENERATOR) for n in (4, 50))
COVARIANCE, COUNTS = MATRIX @ MATRIX.T + torch.eye(4), (2 * DATA[:, 0]).abs().floor()
FACTOR, WEIGHTS = linalg.cholesky(COVARIANCE), MATRIX[0].softmax(0)
MIXTURE = d.MixtureSameFamily(d.Categorical(WEIGHTS), d.Independent(d.Normal(MATRIX, 1), 1))


def general(x):
    """Its first entry is zero, so that it needs pivoting."""
    return (MATRIX + x[:, None] * x[:, :, None].sin()) * (1 - torch.eye(4))


def positive(x):
    return COVARIANCE + x[:, None] * x[:, :, None]


def lower(x):
    return linalg.cholesky(positive(x))


FUNCTIONS = {
    "mixture": MIXTURE.log_prob,
    "normal": lambda x: d.Normal(x[:, :1], x[:, 1:2].exp()).log_prob(DATA[:, 0]),
    "multivariate": lambda x: d.MultivariateNormal(WEIGHTS, COVARIANCE).log_prob(x),
    "own covariance": lambda x: d.MultivariateNormal(x, positive(x)).log_prob(DATA[:9, None]).T,
    "bernoulli": lambda x: d.Bernoulli(logits=x @ DATA.T).log_prob(COUNTS.clamp_max(1)),
    "probabilities": lambda x: d.Bernoulli((x @ DATA.T / 3).sigmoid()).log_prob(
        COUNTS.clamp_max(1)
    ),
    "poisson": lambda x: d.Poisson((x @ DATA.T / 3).exp()).log_prob(COUNTS),
    "categorical": lambda x: d.Categorical(logits=x[:, None] * DATA).log_prob(COUNTS.long() % 4),
    "binomial": lambda x: d.Binomial(9, logits=x[:, :1]).log_prob(COUNTS),
    "gamma": lambda x: d.Gamma(x.exp(), 2).log_prob(x.flip(1).abs()),
    "beta": lambda x: d.Beta(WEIGHTS, 2 + WEIGHTS).log_prob(x.sigmoid()),
    "student": lambda x: d.StudentT(1 + x.exp(), WEIGHTS).log_prob(x.flip(1)),
    "heavy tails": lambda x: d.Cauchy(WEIGHTS, 2).log_prob(x) + d.Laplace(WEIGHTS, 2).log_prob(x),
    "transformed": lambda x: d.LogNormal(WEIGHTS, 2).log_prob(x.abs()),
    "half": lambda x: d.HalfNormal(WEIGHTS).log_prob(x.abs()),
    "solve": lambda x: linalg.solve(general(x), x.cos()),
    "solve from the right": lambda x: linalg.solve(positive(x), MATRIX[None, :2], left=False),
    "solve with a fixed matrix": lambda x: linalg.solve(MATRIX, x.T).T,
    "cholesky": lambda x: lower(x) + linalg.cholesky(positive(x), upper=True),
    "cholesky_solve": lambda x: torch.cholesky_solve(x[..., None], lower(x)),
    "fixed factor": lambda x: torch.cholesky_solve(x[..., None], FACTOR),
    "triangular": lambda x: linalg.solve_triangular(positive(x).triu(), MATRIX, upper=True),
    "unit triangular": lambda x: linalg.solve_triangular(
        positive(x), MATRIX, upper=False, left=False, unitriangular=True
    ),
    "inverse": lambda x: linalg.inv(general(x)),
    "determinants": lambda x: (
        linalg.det(general(x)) + torch.logdet(positive(x)) + linalg.slogdet(general(x)).sign
    ),
}


@compiled_backends
@pytest.mark.parametrize("name", FUNCTIONS)
@torch.no_grad()
def test_values_and_gradients(name, backend):
    x = torch.randn(9, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    both = with_forces(lambda y: FUNCTIONS[name](y).reshape(len(y), -1))
    torch.testing.assert_close(kernel_of(both, x, backend)(x)[0], both(x), rtol=1e-9, atol=1e-9)


def test_validation_is_on_outside_a_kernel():
    function = lambda x: [d.Exponential(1.0).log_prob(x)]
    assert Map(function, 1, torch.empty(0)).loop.backend == "llvm"
    with pytest.raises(ValueError, match="support"):
        function(-torch.ones(1, 1))
