import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA

import rppg_torch.functional as F
from benchmarks import peers
from benchmarks.accuracy import gradients, selection, signals
from rppg_torch.functional.methods import METHODS
from rppg_torch.functional.sources import markov, separation
from rppg_torch.functional.sources.fusion import FUSION_WEIGHTS


def mixture(channels, seed=0):
    rng = np.random.default_rng(seed)
    sources = [
        rng.laplace(size=2000) if k % 2 else rng.uniform(-1, 1, 2000) for k in range(channels)
    ]
    return (np.eye(channels) + rng.uniform(-0.4, 0.4, (channels, channels))) @ sources + 3


def worst_match(ours, theirs):
    return np.abs(np.corrcoef(ours, theirs)[: len(ours), len(ours) :]).max(1).min()


@pytest.mark.parametrize("separate", [F.jade, F.fastica])
def test_rustands_mixture_is_recovered(separate):
    assert signals.rustand_recovery(separate) >= 0.99


@given(st.integers(1, 8), st.integers(0, 99))
def test_pca_agrees_with_scikit_learn_in_order_and_sign(channels, seed):
    traces = mixture(channels, seed)
    np.testing.assert_allclose(
        F.pca(torch.from_numpy(traces)).sources, PCA().fit_transform(traces.T).T, atol=1e-7
    )


@pytest.mark.parametrize("channels", [2, 3, 6])
def test_ica_agrees_with_its_references_up_to_order_and_sign(channels):
    traces = mixture(channels)
    expected = peers.sklearn_fastica(traces, tol=1e-10)
    assert worst_match(F.fastica(torch.from_numpy(traces)).sources, expected) > 1 - 1e-6
    assert (
        worst_match(F.jade(torch.from_numpy(traces)).sources, peers.numpy_jade(traces)) > 1 - 1e-6
    )


@pytest.mark.parametrize("channels", [16, 80])
def test_pca_of_many_channels_agrees_with_scikit_learn(channels):
    traces = mixture(channels) * np.linspace(1, 3, channels)[:, None]
    expected = PCA().fit_transform(traces.T).T
    np.testing.assert_allclose(F.pca(torch.from_numpy(traces)).sources, expected, atol=1e-7)
    assert worst_match(F.pca(torch.from_numpy(traces).float()).sources, expected) > 0.999


@pytest.mark.parametrize("separate", [F.jade, F.fastica])
def test_ica_of_many_channels_recovers_them_about_as_well_as_scikit_learn(separate):
    rng = np.random.default_rng(0)
    sources = np.concatenate([rng.laplace(size=(12, 5000)), rng.uniform(-1, 1, (13, 5000))])
    traces = rng.standard_normal((25, 25)) @ sources
    found = separate(torch.from_numpy(traces).float()).sources
    assert worst_match(found, sources) > worst_match(peers.sklearn_fastica(traces), sources) - 0.02


@pytest.mark.parametrize("separate", [F.pca, F.jade, F.fastica])
@pytest.mark.parametrize("channels", [3, 25])
def test_equal_eigenvalues_give_a_modest_gradient(separate, channels):
    cycles = torch.arange(1, channels + 1)[:, None] * torch.arange(300) / 300
    traces = (2 * torch.pi * cycles).sin().requires_grad_()  # their covariance is a half of I
    [gradient] = torch.autograd.grad(separate(traces).sources, traces, signals.noise(channels, 300))
    assert 0 < gradient.abs().max() < 1000


def test_the_gradient_of_many_principal_components_is_that_of_eigh():
    traces = torch.from_numpy(mixture(20)).requires_grad_()
    level = traces - traces.mean(-1, keepdim=True)
    theirs = (torch.linalg.eigh(level @ level.T).eigenvectors.T @ level).flip(0)
    weights = signals.noise(20, 2000).double()
    found, expected = (
        torch.autograd.grad(each.square(), traces, weights)[0]
        for each in (F.pca(traces).sources, theirs)
    )
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_a_straight_run_ends_where_its_slope_turns():
    triangle = torch.tensor([[0.0, 1, 2, 3, 4, 1, -2, -5, 3, 11]])
    slopes, ends = markov._straight_runs(triangle)
    assert ends[0].nonzero().flatten().tolist() == [5, 8]
    assert slopes[ends].tolist() == [1, -3]


@pytest.mark.parametrize("separate", [F.jade, F.fastica])
def test_order_sign_and_scale_are_as_documented(separate):
    sources, unmixing = separate(torch.from_numpy(mixture(4)))
    mixing = unmixing.inverse()
    assert (mixing.norm(dim=0).diff() < 0).all()
    assert (mixing.amax(0) > -mixing.amin(0)).all()
    torch.testing.assert_close(sources.cov(correction=0), torch.eye(4).double())


@pytest.mark.parametrize("separate", [F.pca, F.jade, F.fastica])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "mixing", [[[1, 0], [1, 0], [1, 0]], [[1, 0], [0, 1], [0, 0]]], ids=["grey", "flat"]
)
def test_deficient_rank_gives_finite_values_and_gradients(separate, dtype, mixing):
    traces = torch.tensor(mixing @ mixture(2), dtype=dtype, requires_grad=True)
    sources, unmixing = separate(traces)
    (sources.pow(3).sum() + unmixing.sum()).backward()
    assert traces.grad.isfinite().all()
    assert (sources.std(-1) > 1e-4).sum() == np.linalg.matrix_rank(mixing)


@pytest.mark.parametrize("channels", [1, 3, 5])
@pytest.mark.parametrize("separate", [F.jade, F.fastica], ids=["jade", "fastica"])
def test_the_kernel_agrees_with_its_definition(separate, channels, monkeypatch):
    traces = torch.tensor(np.stack([mixture(channels, seed) for seed in range(8)])).float()
    traces[0], traces[1] = 0, traces[1, :1].clone()
    expected = separate(traces)
    monkeypatch.setattr(separation, "KERNEL_VALUES", 0)
    monkeypatch.setattr(separation, "_independent", None)
    torch.testing.assert_close(tuple(separate(traces)), tuple(expected), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("by", ["fusion", "peak", "snr", "mm2", "mm3"])
def test_selectors_prefer_a_pulse_to_noise_and_silence(by):
    sources = torch.stack(
        [signals.noise(300), signals.beat(1.2 * signals.clock(10)), torch.zeros(300)]
    )
    assert F.select_component(sources, fps=30, by=by) == 1
    torch.testing.assert_close(F.blend_components(sources, fps=30, by=by, softness=0), sources[1])
    assert F.select_component(sources, fps=30, by=2) == 2


@pytest.mark.parametrize("model", ["mm1", "mm2", "mm3"])
@pytest.mark.parametrize("band", ["wide", "narrow"])
def test_a_fitted_matrix_tells_other_pulses_from_noise(model, band):
    pulses = signals.beat(torch.linspace(0.9, 1.6, 40)[:, None] * signals.clock(10))
    matrix = F.fit_markov(pulses[::2], fps=30, model=model, band=band)
    pairs = torch.stack([signals.noise(20, 300, seed=5), pulses[1::2]], 1)
    assert F.select_component(pairs, fps=30, by=model, band=band, matrix=matrix).sum() >= 18


def test_fusion_beats_self_snr_on_people_that_it_was_not_fitted_to(data):
    people = selection.load(data)
    hits, weights = selection.hits(people, ["snr"])
    in_video = {
        by: selection.percent(torch.cat([x for x, name in zip(own, people) if "subject" in name]))
        for by, own in hits.items()
    }
    assert in_video["fusion"] >= max(85, in_video["snr"] + 5)
    assert selection.percent(torch.cat(hits["fusion"])) > selection.percent(torch.cat(hits["snr"]))
    assert weights.tolist() == pytest.approx(FUSION_WEIGHTS, abs=0.2)


@pytest.fixture(scope="module")
def face_windows(data):
    return gradients.face_windows(data)[::3]


@pytest.mark.parametrize("method", METHODS)
def test_no_real_window_has_a_gradient_that_swamps_the_others(method, face_windows):
    assert gradients.largest_over_median(gradients.pulse_of(method), face_windows) <= 100


def test_more_iterations_do_not_blow_the_gradient_up(face_windows):
    def sources(traces):
        return F.fastica(traces, iterations=30).sources

    assert gradients.largest_over_median(sources, face_windows) <= 100


def test_the_soft_rate_of_a_finger_is_not_pulled_up_by_its_harmonics(data):
    assert abs(gradients.soft_rate_errors(data)["UBFC"].mean()) <= 1


@pytest.mark.parametrize("wanted", [55, 95])
def test_the_soft_rate_can_raise_a_peak_20_bpm_away(wanted):
    strong, weak = (signals.beat(bpm / 60 * signals.clock(10)) for bpm in (75, wanted))
    gain = torch.tensor(0.3, requires_grad=True)
    for _ in range(30):
        error = F.heart_rate(strong + gain * weak, fps=30, softness=0.5) - wanted
        gain.data -= 0.03 * torch.autograd.grad(error.abs(), gain)[0]
    assert F.heart_rate(strong + gain * weak, fps=30).item() == pytest.approx(wanted, abs=1)
