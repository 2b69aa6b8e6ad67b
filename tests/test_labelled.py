"""Results with labelled axes, and complex ones."""

import math
import pickle

import pytest
import torch
from cases import made
from torch.testing import assert_close

from torchcv._results.combining import along
from torchcv._results.complex_values import complex_of
from torchcv._results.record import labelled

OMEGAS = [0.0, 0.5, 1.0]


def spectrum(scale=1.0, **fields):
    real = made([[scale], [scale / 2], [scale / 4]], 0.03, 0.003, **fields)
    return labelled(complex_of(real, made([[0.0], [1], [2]], 0.04, 0.004)), "frequency", OMEGAS)


def curve():
    points = [made([[x]], 0.01, 0, x != 2, settings={"seed": x}) for x in (1, 2, 3)]
    return along(points, "friction", [0.1, 1, 10])


def labels(result):
    return [(name, values.tolist()) for name, values in result.axes]


def test_a_curve_prints_as_a_table():
    assert str(curve()).splitlines()[:4] == [
        "friction          result",
        "     0.1   1.000 ± 0.010",
        "       1   2.000 ± 0.010   NOT CONVERGED",
        "      10   3.000 ± 0.010",
    ]
    assert f"{spectrum():.2f}".splitlines()[2].split() == "0.5 0.50 ± 0.03 1.00 ± 0.04".split()
    assert f"{spectrum()[1, 0]:.2f}" == "(0.50 ± 0.03) + (1.00 ± 0.04)i"
    assert "<th>friction</th>" in curve()._repr_html_()
    close = labelled(made([1, 2], 1), "x", [1, 1 + 1e-8])
    assert "1.00000001" in str(close)


def test_labels_follow_an_index():
    both = along([spectrum(1), spectrum(2)], "friction", [1, 2])
    frictions, frequencies = ("friction", [1, 2]), ("frequency", OMEGAS)
    assert labels(both[..., 0]) == labels(2 * both - 1) == [frictions, frequencies]
    assert labels(both[1]) == labels(both.imag[1]) == [frequencies]
    assert labels(both[:, 2]) == [frictions] and labels(both[0, 1]) == []
    assert labels(both[1:, [2, 0]]) == [("friction", [2]), ("frequency", [1, 0])]
    assert labels(curve()[torch.tensor([True, False, True])]) == [("friction", [0.1, 10])]
    assert labels(curve()[1]) == [] and labels(curve()[1:2]) == [("friction", [1])]
    assert str(pickle.loads(pickle.dumps(both))) == str(both)
    with pytest.raises(ValueError, match="one quantity"):
        both[0, :2].merge(both[0, 1:])


def test_a_point_is_as_it_was():
    found = 2 * curve()
    assert not found.converged and found[::2].converged and found.replicas == 300
    assert [(point.converged, point.settings["seed"]) for point in found] == [
        (True, 1),
        (False, 2),
        (True, 3),
    ]


def test_complex_parts_have_their_own_errors():
    found = spectrum()[1, 0]
    assert complex(found) == 0.5 + 1j
    errors = [float(x.stderr + x.bias) for x in (found.real, found.imag, found)]
    assert errors == pytest.approx([0.033, 0.044, 0.055])
    assert_close(found.interval()[1].imag, found.imag.interval()[1])
    turned = 2j * found + 1
    assert complex(turned) == -1 + 1j and float(turned.real.stderr) == pytest.approx(0.08)
    inverse = 1 / found
    assert complex(inverse) == pytest.approx(1 / (0.5 + 1j))
    for corner in found.interval():
        low, high = inverse.real.interval()
        assert low < (1 / corner).real < high
    pooled = spectrum(settings={"seed": 0}).merge(spectrum(settings={"seed": 1}))
    assert float(pooled[0, 0].imag.stderr) == pytest.approx(0.04 / math.sqrt(2))
    assert float(made(3, 1).real) == 3 and float(made(3, 1).imag.stderr) == 0
    with pytest.raises(TypeError, match="real or imag"):
        float(found)


def test_gradients_pass_through_parts_and_points():
    x = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    points = [complex_of(made(x * n, 1), made(x**2, 1)) for n in (1, 3)]
    found = along(points, "n", [1, 3])
    assert torch.autograd.grad((1j * found)[1].imag.value + found.imag[0].value, x)[0] == 7


def test_curves_are_drawn_with_their_errors():
    (axes,) = curve().plot().axes
    line, _, (bars,) = axes.containers[0]
    assert line.get_ydata().tolist() == [1, 2, 3] and axes.get_xscale() == "log"
    assert bars.get_segments()[0][:, 1].tolist() == pytest.approx([0.98, 1.02])
    real, imag = along([spectrum(1), spectrum(2)], "friction", [1, 2]).plot().axes
    assert [each[0].get_ydata()[0] for each in real.containers] == [1, 2]
    assert imag.get_xlabel() == "frequency" and imag.get_xscale() == "linear"
    assert len(spectrum()[1].plot().axes) == 4
