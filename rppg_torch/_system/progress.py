"""A progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float | None], None]]:
    """Yield a function of the work done and the total, which draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import console, progress

    columns = (
        label,
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        "left",
    )
    # No refresh thread and no redirection: workers are forked while the bar is up.
    with progress.Progress(
        *columns,
        console=console.Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bar:
        task, drawn = bar.add_task(label, total=None), 0.0

        def update(done: float, total: float | None) -> None:
            nonlocal drawn
            bar.update(task, completed=done, total=total)
            if bar.get_time() - drawn > 0.1:
                drawn = bar.get_time()
                bar.refresh()

        yield update
