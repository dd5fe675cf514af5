import numpy as np

from tests.helpers import small


def test_a_seed_fixes_the_file(tmp_path):
    files = [small(1, seed=seed).write(tmp_path / "a.mp4").read_bytes() for seed in (1, 1, 2)]
    assert files[0] == files[1] != files[2]


def test_the_skin_darkens_with_the_pulse_and_the_wall_does_not(frames):
    cheek, wall = frames[:, 62:70, 60:70, 1].mean((1, 2)), frames[:, :20, :20, 1].mean((1, 2))
    r = np.corrcoef([small().pulse[0], cheek, wall])[0]
    assert r[1] < -0.95
    assert abs(r[2]) < 0.2
