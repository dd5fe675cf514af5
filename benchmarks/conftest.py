"""Races of ours against a peer, and the closing table of ratios."""

import re
import statistics
import time

import pytest
import torch

from rppg_torch.synthetic import Face, Video

RESULTS = []  # (work, peer, ratio, target)


def _seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


@pytest.fixture(scope="session")
def data(request, tmp_path_factory):
    """The real recordings or, with `--drawn`, drawn faces in their layout."""
    if not request.config.getoption("drawn"):
        return request.getfixturevalue("data")
    folder = tmp_path_factory.mktemp("drawn")
    for seed in range(2):
        (subject := folder / f"ubfc/subject{seed}").mkdir(parents=True)
        video = Video(Face(bpm=70 + 9 * seed), duration_s=20, size=(480, 640), seed=seed)
        video.write(subject / "vid.mp4", crf=23)
    return folder


@pytest.fixture
def timed(request):
    return not request.config.getoption("benchmark_disable")


@pytest.fixture
def record():
    return lambda *row: RESULTS.append(row)


@pytest.fixture
def race(request, timed):
    """Return both results, after timing ours and the peer in turn so that drift hits both."""

    def run(work, ours, peer_name, peer, target, rounds=5):
        def finished():
            result = ours()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            return result

        results, peer_times = (finished(), peer()), []
        if timed:
            benchmark = request.getfixturevalue("benchmark")
            benchmark.group = work
            benchmark.pedantic(
                finished, setup=lambda: peer_times.append(_seconds(peer)), rounds=rounds
            )
            benchmark.extra_info["peer_median_s"] = statistics.median(peer_times)
            ratio = statistics.median(p / o for p, o in zip(peer_times, benchmark.stats.stats.data))
            medians = (benchmark.stats.stats.median, statistics.median(peer_times))
            times = " | ".join(f"{1000 * seconds:.0f} ms" for seconds in medians)
            RESULTS.append((work, peer_name, times, ratio, target))
        return results

    return run


def pytest_terminal_summary(terminalreporter):
    if RESULTS:
        terminalreporter.section("peer's cost over ours")
        terminalreporter.line(
            "| Work | Peer | Ours | Peer's | Ratio | Target |\n|---|---|---|---|---|---|"
        )
        for work, peer, costs, ratio, target in RESULTS:
            if terminalreporter.config.getoption("drawn"):
                work = re.sub(
                    r"(the 8 )?UBFC( recordings)?|\d+ (real )?frames(?= \()", "drawn faces", work
                )
            verdict = "" if ratio >= target else " (missed)"
            terminalreporter.line(
                f"| {work} | {peer} | {costs} | {ratio:.2f} | {target:g}{verdict} |"
            )
