import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram

from rppg_torch import RppgError
from rppg_torch.collection.datasets.layouts import find_recordings
from rppg_torch.collection.inputs.lists import read_list
from rppg_torch.sensors.references.files import read_reference

FORMS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.encode("cp1252"),
    "dos": lambda text: text.encode("cp850"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: ("Étude 2, mai 2026\n" + text).encode(),
    "upper case": lambda text: (
        text.partition("\n")[0].upper() + text[text.index("\n") :]
    ).encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".5", ",5").encode(),
    "trailing commas": lambda text: text.replace("\n", ",\n").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@forms
@pytest.mark.parametrize(
    ("name", "text", "time_s"),
    [
        ("a.csv", "Time (ms),ecg,ppg\n0,9,1.5\n20,9,-2.5\n40,9,3\n", [0, 0.02, 0.04]),
        ("a.csv", "ppg\n1.5\n-2.5\n3\n", None),
        ("bvp_s1_T1.csv", "1.5\n-2.5\n3\n", [0, 1 / 64, 2 / 64]),
        ("gtdump.xmp", "14,74,96,1.5\n30,74,96,-2.5\n47,74,96,3\n", [0.014, 0.03, 0.047]),
    ],
)
def test_a_reference_reads_the_same(name, text, time_s, form, tmp_path):
    (tmp_path / name).write_bytes(form(text))
    found = read_reference(tmp_path / name)
    assert found.values.tolist() == [1.5, -2.5, 3]
    assert (
        found.time_s is None if time_s is None else found.time_s.tolist() == pytest.approx(time_s)
    )


@forms
def test_pairing_lists_and_list_files_read_the_same(form, tmp_path):
    (video := tmp_path / "café 1.mp4").touch()
    (tmp_path / "a.csv").write_bytes(
        form("video,reference,fps\ncafé 1.mp4,a.txt,29.5\nb.mp4,b.txt,\n")
    )
    (tmp_path / "a.txt").write_bytes(form("path\ncafé 1.mp4\nb.mp4\n"))
    found = [
        (each.video, each.reference.name, each.fps) for each in find_recordings(tmp_path / "a.csv")
    ]
    assert found == [(video, "a.txt", 29.5), (tmp_path / "b.mp4", "b.txt", None)]
    assert (
        [each.path for each in read_list(tmp_path / "a.csv")]
        == [each.path for each in read_list(tmp_path / "a.txt")]
        == [video, tmp_path / "b.mp4"]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,ppg\n0,1\n1,x\n", "line 3: 'x' is not a number"),
        ("time,ppg\n0,1\n0,1,2,5\n", "line 3: 4 cells"),
        ("time;ppg\n0;1,5\n1;2.5\n", "line 2: '1,5'"),
        ("time;ppg\n0;999\n1;1.001\n", "line 3: '1.001' may have decimals or grouped thousands"),
        ("time,ppg\n0.2,1\n0.1,2\n", "line 3: time runs backwards"),
        ("raw ppg\n" + "1\n" * 6 + "Pulse lost\n" + "2\n" * 6, "line 8: 'Pulse lost'"),
        ("time\n0\n33\n", "name the PPG's ppg"),
        ("inf\n1.5\n2.5\n", "line 1: 'inf' is not a number"),
        ("time,bpm\n10:00:01,70\nsoon,71\n", "line 3: 'soon' is not a time"),
        ("ppg,bvp\n1,2\n3,4\n", "ppg and bvp"),
        ("1,2,3\n4,5,6\n", "line 1: .*no header"),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_cause(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(RppgError, match=message):
        read_reference(tmp_path / "a.csv")


def test_the_real_references_agree_with_numpy(data):
    for name, expected in (
        ("references/gtdump.xmp", lambda path: np.loadtxt(path, delimiter=",")[:, 3]),
        ("references/sample_vitals_1.csv", lambda path: np.genfromtxt(path, delimiter=",")[1:, 0]),
        ("ubfc/subject3/ground_truth.txt", lambda path: np.loadtxt(path)[0]),
    ):
        np.testing.assert_array_equal(read_reference(data / name).values, expected(data / name))


PIECES = [
    b"ppg",
    b"time",
    b"video",
    b"reference",
    b"fps",
    b"bpm",
    b"rr_ms",
    b"beats",
    b"nan",
    b"1:",
    b"1e999",
    b"\xff\xfe",
    b"\xe9",
    b"1.5",
    b"000",
]
PIECES += [b'{"/Image":[', b"\n1", *(bytes([byte]) for byte in b'\n\r\0\t ,;"-.0e/]}')]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join), min_size=10, max_size=10)
)
def test_any_bytes_give_a_result_or_our_error(tmp_path_factory, contents):
    folder = tmp_path_factory.getbasetemp()
    for content in contents:
        for name in ("fuzz.csv", "fuzz.xmp", "fuzz.json", "ground_truth.txt"):
            (folder / name).write_bytes(content)
            with contextlib.suppress(RppgError):
                assert np.isfinite(read_reference(folder / name).values).sum() > 1
        for read in (read_list, find_recordings):
            with contextlib.suppress(RppgError):
                assert isinstance(read(folder / "fuzz.csv"), list)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "time,ppg\n0,\n0.02,1.5\n0.04,NaN\n0.06,3\n"),
        ("a.csv", "time ppg\n0 nan\n0.02 1.5\n0.04 nan\n0.06 3\n"),
        ("a.csv", 'ppg\n""\n1.5\n#N/A\n3\n'),
        ("a.csv", "ppg,spo2\n,\n1.5,98\n,\n3,98\n"),
        ("bvp_s1_T1.csv", 'NaN\n1.5\n""\n3\n'),
        ("gtdump.xmp", "14,74,96,nan\n30,74,96,1.5\n47,74,96,\n60,74,96,3\n"),
        ("ground_truth.txt", "nan 1.5 nan 3 4\n70 70 nan 70 70\n0 0.1 0.2 0.3 0.4\n"),
    ],
)
def test_a_lost_sample_keeps_its_place(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    np.testing.assert_equal(read_reference(tmp_path / name).values[:4], [np.nan, 1.5, np.nan, 3])


@forms
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "time_s,bpm\n0.5,120\n1.5,120\n2.5,120\n"),
        ("a.csv", "time,Heart rate\n500,120\n1500,120\n2500,120\n"),
        ("a.csv", "timestamp,HR (bpm)\n1766467200000,120\n1766467201000,0\n1766467202000,120\n"),
        ("a.csv", "time,hr\n2026-01-31 10:15:52,120\n2026-01-31 10:15:54,120\n"),
        ("a.csv", "time,hr\n46053.50000,120\n46053.50002,120\n"),
        ("a.csv", "time,hr\n00:00:01,120\n00:00:02,120\n"),
        ("a.csv", "beat_s,note\n0.5,a\n1,b\n1.5,c\n2,d\n"),
        ("a.csv", "500\n1000\n1500\n2000\n2500\n"),
        ("a.csv", "rr_ms\n500\n500\n500\n500\n"),
        ("RR.txt", "500 500 500 500\n"),
        ("RR.txt", "500,500,500,500\n"),
    ],
)
def test_rates_beats_and_intervals_give_the_same_rate(name, text, form, tmp_path):
    (tmp_path / name).write_bytes(form(text))
    found = read_reference(tmp_path / name).during(None)
    assert (found.is_rate, set(found.values)) == (True, {120})
    assert 0 <= found.time_s[0] <= 1 < found.time_s[-1] <= 2.5


def test_a_real_ecg_gives_the_rate_of_the_ppg_beside_it(data, tmp_path):
    table = np.genfromtxt(data / "references/sample_vitals_1.csv", delimiter=",", names=True)
    np.savetxt(tmp_path / "a.csv", table["ecg"], header="ecg", comments="")
    found = read_reference(tmp_path / "a.csv", 30).during(None)
    freqs, power = periodogram(table["ppg"], 30, nfft=2**14)
    assert found.values.mean() == pytest.approx(60 * freqs[power.argmax()], abs=1)
