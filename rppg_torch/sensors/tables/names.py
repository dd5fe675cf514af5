"""What a column's name says of it, whatever its prefixes, its case and its unit."""

import re
from typing import Literal, NamedTuple

Kind = Literal["ppg", "beats", "ecg", "intervals", "rate"]
EXACT, DECORATED, VAGUE = 0, 1, 2  # a name's rank: `ppg`, `Dev_PPG_A13`, `value`

# Ticks in a second.
TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nanos", "nanosecond", "nanoseconds"), 1e9),
    **dict.fromkeys(("min", "minute", "minutes"), 1 / 60),
}
OTHER_UNITS = "v|mv|uv|μv|volts?|bpm|hz|au|a u|n?u|percent|no units?|none|na|n a|hh mm ss( \\w+)?"
UNIT = re.compile("|".join([*TIME_UNITS, OTHER_UNITS, "samples?"]))
TIME = "time|times|timestamps?|stamp|datetime|epoch|unix|unixtime|elapsed|utc|ts|clock"
# These make it another quantity, as in `PPG quality`, `Resp rate` and `Pulse transit time`.
OTHER = (
    "quality|confidence|error|status|flags?|valid|reminder|alarm|variability|hrv|sdnn|rmssd|snr|"
    "sqi|resp|respiration|respiratory|breaths?|breathing|pressure|transit|zones?|ambient|contact|"
    "sampl\\w+ (rate|interval)|frame rate|perfusion"
)
WAVE = "ppg|bvp|pleth|\\w*plethysmo\\w+|wave|wave ?form|pulse ?wave|blood volume( pulse)?"
# The first that matches decides. Its kinds are those that the values may then show, usual first.
SIGNALS: tuple[tuple[str, tuple[Kind, ...]], ...] = (
    (f"({WAVE}|ecg|ekg) (time|times|timestamps?)", ()),
    ("bpm|beats (per )?min\\w*|heart ?rate|pulse ?rate|^rate$|^pr$|to hr", ("rate",)),
    ("r ?ri? intervals?|rr ms|rr s|rri|ibi|ppi|nni?|intervals?|inter ?beat", ("intervals",)),
    ("(beat|r? ?peak)s?( times?)?", ("beats",)),
    ("hr", ("rate", "ppg")),
    (WAVE, ("ppg",)),
    ("ecg|ekg|lead( i+)?|^(ml)?ii$", ("ecg",)),
    ("pulse", ("ppg", "rate")),
)
# A bare `rr` may be a breathing rate, and infrared may be anything, so any other name comes first.
VAGUE_SIGNALS: tuple[tuple[str, tuple[Kind, ...]], ...] = (
    ("r ?r", ("intervals",)),
    ("ir|infrared", ("ppg",)),
    ("^(signal|values?|data|raw|adc|amplitude|(ch|channel|a) \\d+)$", ("ppg", "rate", "intervals")),
)
COLORS = ("r|red", "g|green", "b|blue")


class Meaning(NamedTuple):
    kinds: tuple[Kind, ...] = ()
    rank: int = VAGUE


ANYTHING = Meaning(("ppg", "rate", "intervals"))


def words(name: str) -> str:
    """Return it in lower case, with one space between words: `PulseWave2` is `pulse wave 2`."""
    name = re.sub(r"(?<=[A-Z]{2})(to|vs)(?=[A-Z])", r" \1 ", name[:200])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", name.casefold()))


def _has(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?<!\S)(?:{pattern})(?!\S)", text))


def _without_unit(name: str) -> str:
    text = words(re.sub(r"(?<=\S)\s*[(\[].*", "", name[:200]))
    head, _, last = text.rpartition(" ")
    return head if head and UNIT.fullmatch(last) else text


def is_unit(name: str) -> bool:
    return not words(name) or bool(UNIT.fullmatch(words(name)))


def meaning(name: str) -> Meaning:
    whole, bare = words(name), _without_unit(name)
    if _has(OTHER, whole):
        return Meaning()
    for pattern, kinds in SIGNALS:
        if _has(pattern, whole) or _has(pattern, bare):
            return Meaning(kinds, EXACT if re.fullmatch(pattern, bare) else DECORATED)
    return Meaning(next((kinds for pattern, kinds in VAGUE_SIGNALS if _has(pattern, bare)), ()))


def is_time(name: str) -> bool:
    whole, bare = words(name), _without_unit(name)
    is_named = _has(TIME, whole) or bare == "t" or bare in TIME_UNITS
    return is_named and not _has(OTHER, whole) and not meaning(name).kinds


def is_date(name: str) -> bool:
    return _has("date|day", words(name))


def time_unit(name: str) -> float | None:
    """Return the ticks in a second, if the name gives a unit."""
    own = words(name).split()
    return (
        None if "ss" in own else next((TIME_UNITS[w] for w in own[::-1] if w in TIME_UNITS), None)
    )


def may_count_samples(name: str) -> bool:
    """Say whether a column of beats has a name that detectors give to sample numbers."""
    return _has("r? ?peaks?|samples?|index|indices|idx", words(name))


def color_of(name: str) -> int | None:
    bare = re.sub(r"^(mean|avg|average) | (mean|avg|average|channel)$", "", _without_unit(name))
    return next((k for k, pattern in enumerate(COLORS) if re.fullmatch(pattern, bare)), None)


def is_known(name: str) -> bool:
    return bool(meaning(name).kinds) or is_time(name) or is_date(name) or color_of(name) is not None
