import math

import pytest
import torch
from cases import device_for
from scipy import stats

from torchcv.kernels import Loop, Noise
from torchcv.kernels.noise import draws_from_words, torch_words

# The known answers that Random123 publishes for Philox4x32-10: counter, key, result.
KNOWN = [
    ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        [0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def draws(backend, noise, count, steps=1, dtype=torch.float64, **where):
    like = torch.empty(0, dtype=dtype, device=device_for(backend))
    loop = Loop(
        [noise.draws], like, advance=lambda x, z: [z], noise=noise, recorded=1, backend=backend
    )
    assert loop.backend == backend
    return loop.run(like.new_zeros(noise.draws, count), snapshots=steps, **where).cpu()


def largest_correlation(z):
    """Among the rows and their squares, in standard errors."""
    both = torch.cat([z, z * z - 1])
    # A draw times its own square varies more than a product of independent ones.
    errors = (both.square() @ both.square().T).sqrt()
    return (both @ both.T / errors).fill_diagonal_(0).abs().max()


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN)
def test_philox_known_answers(counter, key, expected):
    assert torch_words(torch.tensor(counter).unbind(), key[0] | key[1] << 32).tolist() == expected


@pytest.mark.parametrize(("counter", "key", "expected"), KNOWN[::2])
def test_kernels_give_the_known_answers(backend, counter, key, expected):
    step, replica, seed = (low | high << 32 for low, high in (counter[:2], counter[2:], key))
    if step >= 2**63:
        # Steps are signed, so reach the same block with two blocks to a step.
        found = draws(
            backend, Noise(8, uniform=True), 1, seed=seed, replica=replica, step=step // 2
        )[0, :4]
    else:
        found = draws(backend, Noise(4, uniform=True), 1, seed=seed, replica=replica, step=step)
    assert (found.flatten() * 2**31).long().tolist() == [word >> 1 for word in expected]


@pytest.mark.parametrize(
    "noise",
    [*map(Noise, [1, 2, 3, 5, 6, 9]), *(Noise(width, matched=True) for width in [1, 3, 6, 9])],
    ids=str,
)
def test_draws_depend_on_nothing_but_their_place(backend, noise):
    start = {"seed": 2**40 + 3, "replica": 2**32 - 5, "step": 2**34 - 3}
    whole = draws("torch", noise, 11, 7, **start)
    torch.testing.assert_close(draws(backend, noise, 11, 7, **start), whole)
    later = {**start, "replica": start["replica"] + 6, "step": start["step"] + 2}
    torch.testing.assert_close(draws(backend, noise, 5, 5, **later), whole[2:, :, 6:])


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"seed": 2**32}, {"replica": 2**32}, {"step": 2**32}, {"step": 2**33}]
)
def test_streams_are_independent(other):
    a, b = (draws("llvm", Noise(2), 20_000, **where).flatten() for where in ({}, other))
    assert abs((a * b).mean()) < 4 / math.sqrt(len(a))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_normals_are_normal_and_uncorrelated(dtype):
    z = draws("llvm", Noise(4), 250_000, dtype=dtype)[0].double()
    assert stats.kstest(z.flatten(), "norm").pvalue > 1e-3
    assert largest_correlation(z) < 4.5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matched_draws_have_five_moments_of_a_normal_and_are_uncorrelated(dtype):
    z = draws("llvm", Noise(3, matched=True), 40_000, 20, dtype).flatten(0, 1).double()
    atoms, counts = z.unique(return_counts=True)
    assert len(atoms) == 256 and stats.chisquare(counts).pvalue > 1e-3
    moments = [(atoms**order).mean().item() for order in range(1, 6)]
    assert moments == pytest.approx([0, 1, 0, 3, 0], abs=max(1e-12, 20 * torch.finfo(dtype).eps))
    assert largest_correlation(z) < 5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_bits_give_finite_normals(dtype):
    words = torch.cartesian_prod(*[torch.tensor([0, 2**32 - 1])] * 4)
    normals = draws_from_words(words, False, dtype)
    assert normals.isfinite().all() and 6 < normals.abs().max() < 7
