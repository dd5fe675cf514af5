"""From one piece of a region's traces to its spectra: remove what is not a pulse, then divide by
the noise that remains.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch._core.precision import constant
from rppg_torch._core.series import mean_of
from rppg_torch.functional.estimator import artefacts
from rppg_torch.functional.estimator.rate import layout, noise_floor
from rppg_torch.functional.estimator.rate.spectra import Signs, Spectra, Spectrogram, Waveforms
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.estimator.waveform.changes import Changes
from rppg_torch.functional.estimator.waveform.combining import Combination, combine
from rppg_torch.functional.estimator.waveform.filtering import PRE_EMPHASIS, de_emphasised
from rppg_torch.functional.estimator.waveform.lines import LineSpectrum
from rppg_torch.functional.estimator.waveform.skin import even_shares
from rppg_torch.functional.estimator.waveform.traces import Traces

# A given waveform has no second candidate, so this share of its SNR stands in for the lesser one.
GIVEN_LESSER_SHARE = 0.3
# The candidates are weighed by the logarithm of their clearest SNR within this reach, up to an SNR
# that is ample. The chromatic one distorts a pulse's size, so it needs a lead to be chosen.
CHOICE_WINDOWS, AMPLE_SNR = 10, 10.0
CHOICE_SHARPNESS, CHROMATIC_HANDICAP = 8.0, 0.5


def _combine(changes: Changes, without: Collection[str]) -> Combination:
    """Combine the cells, with every cause's nuisance regressed out of them."""
    traces, answers = changes.traces, artefacts.ask("in_changes", changes, without)
    nuisances = [answer.nuisance for answer in answers.values() if answer.nuisance is not None]
    return combine(
        traces.cells["auto"],
        changes.present,
        traces.timing,
        changes.gain,
        skin=even_shares(traces.coverage) if "skin" in without else traces.skin,
        nuisance=changes.filtered(torch.cat(nuisances, 1)) if nuisances else None,
        tint=changes.tint,
        without=without,
    )


def _lines_to_notch(
    spectrum: LineSpectrum, measured: Tensor, without: Collection[str]
) -> tuple[Tensor, Signs]:
    """Mark the bins, `(B, bins)`, and give each cause a sign if any is its doing."""
    answers = artefacts.ask("in_spectrum", spectrum, without)
    bounds = {step: x.line_bound for step, x in answers.items() if x.line_bound is not None}
    nothing = torch.zeros_like(spectrum.power)
    is_explained = spectrum.is_line & (spectrum.power < sum(bounds.values(), nothing))

    notched, may_be_overtone = {}, spectrum.is_line
    for step, bound in bounds.items():
        others = sum([other for name, other in bounds.items() if name != step], nothing)
        is_blamed = spectrum.blamed(bound, others)
        cause = artefacts.cause_of(step)
        notched[cause] = {"notched": (is_blamed & is_explained).any(-1, keepdim=True) & measured}
        if artefacts.ARTEFACTS[cause].has_faint_overtones:
            may_be_overtone = may_be_overtone | is_blamed
    if "overtones" in without:
        return is_explained, notched
    # A line takes its harmonics with it. Left alone, they would be read as a faster heart.
    return is_explained | (may_be_overtone & spectrum.overtones_of(is_explained)), notched


def _candidate_shares(snr: Tensor, measured: Tensor, handicaps: Tensor) -> Tensor:
    """Weigh the candidates, `(B, candidates, 1)`, by the clearest rhythm in each one's `snr`."""
    counted = measured.unsqueeze(1)
    clearest = layout.lasting(snr, counted, CHOICE_WINDOWS).amax(-1).clamp(max=AMPLE_SNR)
    score = mean_of(clearest.log1p(), counted) - handicaps
    return (CHOICE_SHARPNESS * score).softmax(1).unsqueeze(-1)


def whiten(
    traces: Traces, band_bpm: Band, without: Collection[str] = ()
) -> tuple[Waveforms, Spectra]:
    """Return the pulse and its spectra, for a piece that is short enough to be held at once."""
    low_bpm, high_bpm = layout.analysed_band(band_bpm)
    band_hz = (low_bpm / 60, high_bpm / 60)
    emphasis = 0.0 if "pre_emphasis" in without else PRE_EMPHASIS
    is_given = traces.waveform is not None

    # The two candidates for the pulse, (B, 2, T), less nuisances and lines.
    windowing = layout.tracker_windows(traces.timing)
    measured = layout.presence(traces.present, windowing) >= layout.MEASURED_SHARE
    changes = Changes(traces, band_hz, emphasis, windowing)
    combination = _combine(changes, without)
    candidates = Stack(plain=combination.pulse, chromatic=combination.chromatic_pulse)
    spectrum = LineSpectrum(changes, combination)
    is_notched, notched = _lines_to_notch(spectrum, measured, without)
    notchable = Stack(
        pulses=candidates.packed,
        differences=combination.differences,
        contrasts=combination.contrasts,
    )
    removed = notchable.unpack(spectrum.part_at(notchable.packed, is_notched))
    lines, pulses = removed["pulses"], candidates.packed - removed["pulses"]

    def plain(values: Tensor) -> Tensor:
        return candidates.unpack(values)["plain"]

    # Their power and their noise floor, (B, 2, windows, F).
    freqs = layout.rate_grid(band_bpm, pulses)
    signals = Stack(pulses=pulses, lines=lines)
    powers = signals.unpack(windowing.power(signals.packed * combination.steadiness, freqs))
    in_reach = freqs <= traces.timing.spread(traces.tops_hz, powers["pulses"])
    power, line_power = powers["pulses"] * in_reach, powers["lines"]
    usable = in_reach & measured[:, None, :, None]
    if is_given and "flank_floor" not in without:
        floor = noise_floor.flank_floor(plain(power + line_power), freqs, measured)
        floor = floor.unsqueeze(1).expand_as(power)
    else:
        exponent = 0.0 if "sloping_floor" in without else noise_floor.SLOPE_EXPONENT
        floor = noise_floor.sloping_floor(power + line_power, usable, exponent)

    # Each cause adds its own noise to that floor.
    spectrogram = Spectrogram(
        changes=changes,
        combination=combination,
        pulse=plain(pulses),
        contrasts=combination.contrasts - removed["contrasts"],
        windowing=windowing,
        freqs=freqs,
        measured=measured,
        usable=usable.squeeze(1),
        power=plain(power),
        line_power=plain(line_power),
        floor=plain(floor),
    )
    answers = artefacts.ask("in_spectrogram", spectrogram, without)
    noise = sum([x.noise.unsqueeze(1) for x in answers.values() if x.noise is not None], floor)
    if "notch_residue" not in without:
        noise = noise + noise_floor.notch_residue(line_power)
    snr = power / noise
    if "rare_rates" not in without:
        snr = noise_floor.discount_rare_rates(snr, freqs, band_bpm)

    shares = _candidate_shares(snr, measured, constant((0, CHROMATIC_HANDICAP), snr))
    pulse, steadiness = (pulses * shares).sum(1), combination.steadiness.squeeze(1)
    waveforms = Waveforms(
        pulse=de_emphasised(pulse, traces.timing, band_hz, emphasis),
        steadied=pulse * steadiness,
        differences=combination.differences * steadiness,
        notched=(combination.differences - removed["differences"]) * steadiness,
        witnesses=(changes.witnesses.signals * combination.steadiness.detach()).mT,
        may_be_skin=changes.witnesses.may_be_skin.mT.expand(-1, traces.samples, -1),
    )
    in_band = (freqs > (band_bpm[0] - 0.5) / 60) & (freqs < (band_bpm[1] + 0.5) / 60)
    return waveforms, Spectra(
        measured=measured,
        allowed=plain((in_reach & in_band).expand_as(power)),
        power=(power * shares.unsqueeze(-1)).sum(1),
        snr=snr.amax(1),
        lesser_snr=snr.amin(1) * (GIVEN_LESSER_SHARE if is_given else 1),
        suspicions=artefacts.suspicions_of(answers),
        signs=artefacts.joined_signs(notched, artefacts.signs_of(answers)),
    )
