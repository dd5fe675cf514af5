"""The rows of sums and means that a spreadsheet's user puts under the samples."""

import re
from contextlib import suppress

import numpy as np

from rppg_torch._text.tables import Table, is_number
from rppg_torch.errors import RppgError

LABEL = re.compile(
    r"(grand |sub)?(totals?|sum|mean|average|avg|median|count|"
    r"min(imum)?|max(imum)?|sd|std(ev)?)\W*",
    re.I,
)
LEAST_SAMPLES = 10  # among fewer, one may be the others' sum by chance
MOST_ROWS = 10
SAME_SUM = 1e-3


def _is_sum(table: Table) -> bool:
    """Say whether each number in the last row is the sum of those above it."""
    _, cells = table.rows[-1]
    columns = [k for k, cell in enumerate(cells) if is_number(cell)]
    with suppress(RppgError):
        numbers = (table.samples(k) for k in columns)
        return bool(columns) and all(
            own[-1] and np.isclose(own[-1], np.nansum(own[:-1]), rtol=SAME_SUM, atol=0)
            for own in numbers
        )
    return False


def count_totals(table: Table) -> int:
    """Return how many of the last rows sum the others up."""
    if len(table.rows) <= LEAST_SAMPLES:
        return 0
    # A word that also stands in the rows above is a sample's note, such as an exercise's stage.
    above = {cell for _, cells in table.rows[-2 * MOST_ROWS : -MOST_ROWS] for cell in cells}
    count = 0
    for _, cells in reversed(table.rows[-MOST_ROWS:]):
        if not any(LABEL.fullmatch(cell) and cell not in above for cell in cells):
            break
        count += 1
    return count or int(_is_sum(table))
