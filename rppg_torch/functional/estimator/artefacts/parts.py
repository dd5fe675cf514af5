"""Noise that was filtered to a narrow band, as in magnified video, and bands that drift over skin.

A pulse has one phase all over the skin. Such noise has another in each part, so the contrasts
between the parts hold as much of it as their mean does.
"""

from torch.nn.functional import max_pool1d

from rppg_torch._core.series import mean_around
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM, NO_POWER
from rppg_torch.functional.estimator.rate.spectra import Spectrogram
from rppg_torch.functional.estimator.stack import Stack

DISAGREEMENT_WINDOWS = 5  # It is averaged within this reach.
CHANCE_FLOORS = 2.0  # The cells' own noise seldom gives the contrasts more than this.
SMOOTH_GAIN = (
    2.0  # Noise that is smooth across the skin leaves less in a contrast than in the mean.
)
ADVISED_FLOORS = 10.0


def disagreement(spectrogram: Spectrogram) -> Answer:
    """Count as noise what the skin's contrasts hold, where that is more than the floor.

    A pulse is stronger in some parts too, but is in step with itself. So only what is in quadrature
    with it is measured, which is half of the noise.
    """
    if spectrogram.changes.traces.skin.shape[-1] == 1:
        return Answer()
    signals = Stack(pulse=spectrogram.pulse.unsqueeze(1), contrasts=spectrogram.contrasts)
    spectra = spectrogram.windowing.spectra(spectrogram.steadied(signals.packed), spectrogram.freqs)
    real, imaginary = map(signals.unpack, spectra)
    cross = imaginary["contrasts"] * real["pulse"] - real["contrasts"] * imaginary["pulse"]
    power = real["pulse"].square() + imaginary["pulse"].square()
    noise = 2 * (cross.square() / (power + NO_POWER)).mean(1)
    noise = mean_around(noise.mT, spectrogram.measured.unsqueeze(1), DISAGREEMENT_WINDOWS).mT
    # It is spread over a lobe, or the ridge would find the rates at which it happens to be low.
    excess = (noise - CHANCE_FLOORS * spectrogram.floor).relu()
    excess = max_pool1d(excess, LOBE_BPM + 1, 1, LOBE_BPM // 2)
    return Answer(
        noise=SMOOTH_GAIN * excess, signs={"log_floors": (excess / spectrogram.floor).log1p()}
    )


def advise(findings: Findings) -> str | None:
    floors = findings.signs.get("log_floors")
    if floors is not None and floors.max().expm1() > ADVISED_FLOORS and not findings.named:
        # With no background, nothing else could have shown such a lamp.
        lamp = (
            "" if findings.traces.is_light_known else ", and no lamp that flickers with the mains"
        )
        return (
            "The parts of the skin do not agree on the rhythm, so it is no pulse: use video that "
            f"was not magnified or filtered{lamp}."
        )
    return None


ARTEFACT = Artefact(in_spectrogram=(disagreement,), advise=advise)
