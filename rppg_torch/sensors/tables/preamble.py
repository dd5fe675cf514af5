"""What a device writes above its table: the sample rate, the start and the channels' names."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from rppg_torch._text.times import EPOCH_S
from rppg_torch.sensors.tables.names import TIME_UNITS, meaning, words

NUMBER = r"([0-9]{1,12}(?:[.,][0-9]{1,12})?(?:e-[0-9]{1,2})?)"
BETWEEN = r"""[ \t"':=,;()\[\]_]{1,12}"""
LINE_START = r"""(?:^[#% \t]*|["'])"""
TIME_UNIT = "(" + "|".join(sorted(TIME_UNITS, key=len, reverse=True)) + r")\b"
RATES = (
    rf"(?:sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|\bfs|\bsrate|{LINE_START}(?:rate|frequency))"
    rf"(?:{BETWEEN}hz)?{BETWEEN}{NUMBER} ?(k?)",
    rf"(?:^[#% \t]*|\bat ){NUMBER} ?(k?)hz[ \t\"',;]*$",
    rf"{NUMBER} ?()samples? ?(?:/|per) ?s",
)
STEPS = (
    rf"{NUMBER} ?{TIME_UNIT} ?(?:/|per) ?sample",
    rf"(?:sampl(?:e|ing)[ _-]?(?:interval|period)|{LINE_START}interval)"
    rf"{BETWEEN}{NUMBER} ?{TIME_UNIT}",
)
START = re.compile(rf"start[a-z _]{{0,12}}{BETWEEN}([0-9]{{10}}(?:\.[0-9]+)?)\b", re.I)
NAME_LIST = re.compile(
    r"[#%\s]*(?:channel|column|label|signal|name)\w*(?: \w+)?\s*[:=,;\t](.+)", re.I
)
ONE_NAME = re.compile(r"[#%\s]*(?:ch|channel|col|column) ?([0-9]{1,3})\s*[:=,;\t]\s*(.+)", re.I)
CHANNEL_COUNT = re.compile(r"\s*([0-9]{1,3}) channels?\W*", re.I)


def stated_hz(preamble: str) -> float | None:
    """Return the sample rate, if the text gives just one."""

    def found(patterns: tuple[str, ...]) -> Iterator[tuple[float, str]]:
        for pattern in patterns:
            for number, unit in re.findall(pattern, preamble.casefold(), re.M):
                if value := float(number.replace(",", ".")):
                    yield value, unit

    rates = [value * (1000 if kilo else 1) for value, kilo in found(RATES)]
    rates += [TIME_UNITS[unit] / step for step, unit in found(STEPS)]
    return rates[0] if rates and max(rates) < 1.001 * min(rates) else None


def stated_start_s(preamble: str) -> float | None:
    found = START.search(preamble)
    return float(found[1]) if found and EPOCH_S[0] < float(found[1]) < EPOCH_S[1] else None


def _text_lists(data: Any) -> Iterator[list[str]]:
    if isinstance(data, dict):
        for value in data.values():
            yield from _text_lists(value)
    elif isinstance(data, list) and data:
        texts = [item.get("name") if isinstance(item, dict) else item for item in data]
        if all(isinstance(text, str) for text in texts):
            yield [*map(str, texts)]


def _name_lists(preamble: str) -> Iterator[list[str]]:
    """Yield every list of texts that may name channels."""
    lines = preamble.split("\n")
    with suppress(ValueError, RecursionError):
        plain = "\n".join(line.lstrip("#% ") for line in lines)
        yield from _text_lists(json.JSONDecoder().raw_decode(plain, plain.index("{"))[0])
    for k, line in enumerate(lines):
        if count := CHANNEL_COUNT.fullmatch(line):  # then each one's name, and its unit
            yield lines[k + 1 : k + 1 + 2 * int(count[1]) : 2]
        elif not ONE_NAME.fullmatch(line) and (listed := NAME_LIST.fullmatch(line)):
            yield [name for cell in re.split(r"[,;\t|]", listed[1]) if (name := cell.strip(" '\""))]
    yield [one[2] for line in lines if (one := ONE_NAME.fullmatch(line))]


def channel_names(preamble: str, header: list[str]) -> list[str]:
    """Return the header, with the preamble's name for each column that its own does not explain."""
    lists = [names for names in _name_lists(preamble) if 0 < len(names) <= len(header)]
    if not any(header):
        header = next((names for names in lists if len(names) == len(header)), header)
    best = min(lists, key=lambda names: min(meaning(name).rank for name in names), default=[])
    # Labels, where there are any, say which columns the channels are. Otherwise they are the last.
    labels = (own for own in lists if len(own) == len(best) and set(own) <= set(header))
    places = [header.index(label) for label in next(labels, [])]
    named = dict(zip(places or range(len(header) - len(best), len(header)), best))
    is_label = re.compile(r"((ch|channel|col|column|a) \d+)?")
    for k, name in named.items():
        if best.count(name) > 1 and header[k]:  # only its label tells it from another
            named[k] = f"{name} ({header[k]})"
    return [
        named.get(k, own) if is_label.fullmatch(words(own)) else own for k, own in enumerate(header)
    ]
