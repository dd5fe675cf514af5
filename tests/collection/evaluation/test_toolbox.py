"""rPPG-Toolbox's conventions."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

import rppg_torch
from rppg_torch.collection import evaluate, score_waveforms
from rppg_torch.collection.evaluation import toolbox

# The label's rate, the prediction's, SNR and MACC, from the Toolbox's own scorer.
PUBLISHED = {
    3: (88.7695, 92.2852, -3.4115, 0.6285),
    5: (101.0742, 101.0742, -1.1337, 0.6279),
    9: (107.2266, 98.4375, -7.6818, 0.3972),
    11: (128.3203, 74.7070, -18.1989, 0.1160),
}


@pytest.mark.parametrize("subject", PUBLISHED)
def test_real_waveforms_have_the_toolboxs_scores(subject, data):
    path = data / f"references/toolbox_{subject}.csv"
    pulse, label = np.loadtxt(path, delimiter=",", skiprows=1).T
    for reference in (label, path):
        [score] = score_waveforms([pulse], [reference], fps=30, protocol="toolbox").recordings
        found = (*np.ravel(score.comparison[:2]), score.snr_db, score.macc)
        assert found == pytest.approx(PUBLISHED[subject], abs=1e-3)
    for protocol in ("windows", "video"):
        found = score_waveforms([pulse], [label], fps=30, protocol=protocol)
        assert found.pooled["waveform"].macc == score.macc


@pytest.mark.parametrize("count", [10, 257, 400])
def test_the_linear_forms_equal_the_dense_definitions(count):
    first, second = np.random.default_rng(count).normal(size=(2, count)).cumsum(-1)
    differences = np.diff(np.eye(count), 2, axis=0)
    trend = np.linalg.solve(np.eye(count) + 100**2 * differences.T @ differences, first)
    expected = signal.filtfilt(*signal.butter(1, (0.6, 3.3), "bandpass", fs=25), first - trend)
    np.testing.assert_allclose(toolbox.filtered(first, 25), expected, atol=1e-8)
    shifted = [abs(np.corrcoef(first, np.roll(second, lag))[0, 1]) for lag in range(count)]
    assert toolbox.macc(first, second) == pytest.approx(max(shifted))


def test_a_reference_of_rates_is_scored_and_has_no_macc(tmp_path):
    (tmp_path / "a.csv").write_text("time,bpm\n" + "".join(f"{k},72\n" for k in range(31)))
    wave = np.sin(2 * np.pi * 1.2 * np.arange(900) / 30)
    [found] = score_waveforms([wave], [tmp_path / "a.csv"], fps=30, protocol="toolbox").recordings
    assert found.mae < 0.9  # half a bin
    assert np.isnan(found.macc)


class StandIn(torch.nn.Module):
    """Takes channels first, and returns differences with something else, as PhysNet does."""

    def forward(self, changes):
        assert changes.shape[1:] == (3, 160, 72, 72)
        return -changes[:, 1, :, 24:48, 24:48].mean((-2, -1)), changes


def test_the_manuals_recipe_scores_a_network_with_the_toolboxs_conventions(layouts):
    page = (Path(__file__).parents[3] / "docs/training.md").read_text()
    names = {"torch": torch, "F": rppg_torch.functional}
    exec(re.search(r"class FromToolbox.*?(?=\n\n\n)", page, re.S)[0], names)
    method = rppg_torch.CustomMethod(names["FromToolbox"](StandIn()), name="a", margin=0.25)
    score = evaluate(layouts / "subject1", methods=method, protocol="toolbox").pooled["a"]
    assert (score.mae, score.macc > 0.9, score.snr_db > 0) == (0, True, True)
