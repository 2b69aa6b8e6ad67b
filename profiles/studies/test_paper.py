"""The paper's two tables, with its own training by Adam, and the slope of its mobility."""

import cases
import pytest
from cases import agrees, momentum

import torchcv as cv

VARIATES = [None, "forward", "adjoint", "combined"]
X = [-0.0057, 1.73, -1.04]
# Variances of one replica in the paper's table; the last three are relative to the first.
PAPER = {
    cv.green_kubo: (5, [7.331, 0.0172, 0.0294, 0.000465]),
    cv.half_einstein: (10, [1.313, 0.0147, 0.0140, 0.000246]),
}
# Summed over the entries of A⁰; the last three are relative to the first.
MULTISCALE = {
    None: [29.382, 0.00701, 0.0128, 0.000104],
    "constant": [3.446, 0.0107, 0.0126, 0.000192],
}


@pytest.fixture(scope="module")
def paper():
    system = cases.paper()
    control = cv.train(
        system, momentum, hidden=(15, 15), optimizer="adam", steps=2000, batch=500, lr=0.002, seed=0
    )
    return system, control


def test_the_papers_table(paper):
    system, control = paper
    for estimator, (time, variances) in PAPER.items():
        for variate, relative in zip(VARIATES, [1, *variances[1:]], strict=True):
            result = estimator(
                system,
                momentum,
                time=time,
                dt=0.01,
                replicas=4000,
                seed=1,
                control=variate and control,
                variate=variate,
            )
            assert result.variance < 2 * variances[0] * relative
            # The bias is bilinear in the residuals, so it shrinks with the standard deviation.
            truncation = 0.02 if estimator is cv.green_kubo else 0.05
            agrees(result, cases.PAPER_MOBILITY[0][0], truncation * relative**0.5)


@pytest.mark.filterwarnings("ignore:the correlation has not decayed")
def test_the_multiscale_table():
    system = cases.multiscale(1.0)
    control = cv.train(
        system, hidden=(12, 12), optimizer="adam", steps=1000, batch=1000, lr=0.002, seed=0
    )
    for weight, variances in MULTISCALE.items():
        for variate, relative in zip(
            [None, "forward", "adjoint", "combined"], [1, *variances[1:]], strict=True
        ):
            result = cv.homogenize(
                system,
                X,
                time=5,
                dt=0.01,
                replicas=2000,
                weight=weight,
                control=variate and control,
                variate=variate,
                seed=0,
            )
            assert result.diffusion.variance.sum() < 2 * variances[0] * relative, (weight, variate)


def test_the_slope_against_the_coupling():
    mobility = lambda coupling: cv.mobility(cases.paper(coupling), rtol=0.01, seed=0)[0, 0]
    assert cases.slope_of(mobility, 0.5) == pytest.approx(-0.1985, rel=0.03)
