"""What users stored with a release opens, whole, in this one."""

import pickle

import cases
import pytest
import storing
import torch
from cases import ROOT, agrees, first, momentum

import torchcv as cv

STORED = ROOT / "tests" / "stored"
CONTROLS = {
    **{
        name: {}
        for name in ("reflected", "same", "two-networks", "forward-only", "all-slow-states")
    },
    "own-features": {"features": storing.own_features},
    "own-code": {"psi": storing.own_module(), "psi_adjoint": first},
}


class Release:
    def __init__(self, commit):
        self.folder = STORED / commit
        self.expected = torch.load(self.folder / "expected.pt", weights_only=True)

    def unpickled(self, name):
        return pickle.loads((self.folder / f"{name}.pickle").read_bytes())


@pytest.fixture(scope="module", params=["4e868fe", "3ee8e98"])
def release(request):
    return Release(request.param)


def same_fields(estimate, expected):
    found, expected = storing.fields(estimate), dict(expected)
    for name in ("settings", "backend"):
        assert found.pop(name) == expected.pop(name)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", CONTROLS)
def test_controls(release, name, tmp_path):
    expected, code = release.expected[name], CONTROLS[name]
    release.unpickled(name).save(tmp_path / "again")
    files = (release.folder / f"{name}.safetensors", tmp_path / "again")
    for control in (release.unpickled(name), *(cv.Control.load(file, **code) for file in files)):
        torch.testing.assert_close(storing.outputs(control, expected["size"]), expected["outputs"])
        assert control.losses == expected["losses"]


def test_a_sum_over_sites():
    control, expected = Release("3ee8e98").unpickled("sites")
    for each in (control, cv.Control.load(STORED / "3ee8e98" / "sites.safetensors")):
        assert "on each of 6 sites" in repr(each)
        torch.testing.assert_close(storing.outputs(each, 12), expected)
    assert len(cv.train(cases.copies(6), cases.drifting, control=control, steps=1).losses) == 3


def test_stored_controls_still_cut_the_variance(release):
    loaded = cv.Control.load(STORED / "4e868fe" / "cosine-format-1.safetensors")
    for control in (loaded, release.unpickled("mobility").control):
        result = cv.green_kubo(
            cases.cosine(), momentum, control=control, time=10, dt=0.05, replicas=200, seed=0
        )
        assert result.variance < 1e-3
        agrees(result, cases.COSINE_MOBILITY[1])
    with pytest.raises(ValueError, match="trained for dimension 2"):
        cv.green_kubo(cases.paper(), momentum, control=control, **storing.FIXED)


def test_a_pickled_control_goes_on_training(release):
    control = cv.train(
        cases.cosine(), momentum, control=release.unpickled("own-features"), steps=2, seed=0
    )
    assert (
        control.losses[:3] == release.expected["own-features"]["losses"]
        and len(control.losses) == 5
    )


@pytest.mark.parametrize("name", ["langevin", "overdamped", "sde", "constant-noise"])
def test_a_restored_simulation_keeps_its_noise(release, name, backend):
    stored = torch.load(release.folder / f"{name}.pt", weights_only=True)
    options = {"backend": backend, "device": cases.device_for(backend)}
    for system in (storing.systems()[name], release.unpickled(name)):
        assert "dim=" in repr(system)
        simulation = cv.Simulation(system, 5, 0.05, start=0 * stored["state"], seed=9, **options)
        simulation.load_state_dict(stored)
        torch.testing.assert_close(simulation.advance(storing.STEPS).cpu(), release.expected[name])


@pytest.mark.parametrize("name", ["mobility", "fixed", "series"])
def test_results(release, name):
    result = release.unpickled(name)
    assert isinstance(result, cv.Estimate) and "±" in repr(result) and result.plot().axes
    for each in (result, pickle.loads(pickle.dumps(result))):
        same_fields(each, release.expected[name])
    changed = (1 - 2 * result * torch.ones(1, *result.value.shape))[0]
    torch.testing.assert_close(changed.interval()[0], 1 - 2 * result.interval()[1])
    assert "±" in f"{changed:.3f}" and "<table" in changed._repr_html_() and changed.plot().axes


def test_a_stored_result_merges_with_a_new_one(release):
    old = release.unpickled("mobility")
    new = cv.mobility(cases.cosine(), rtol=0.05, seed=1, device="cpu")
    agrees(old.merge(new), cases.COSINE_MOBILITY[1])


def test_homogenized_results(release):
    drift, diffusion = release.unpickled("homogenized")
    assert (
        diffusion[0, 1].plot().axes and "<table" in release.unpickled("homogenized")._repr_html_()
    )
    same_fields(drift, release.expected["homogenized"][0])
    same_fields(diffusion, release.expected["homogenized"][1])
