"""The people, light and camera of a synthetic video."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from rppg_torch.synthetic.drawing import (
    SHOULDERS_DROP,
    SKIN_TONES,
    Sprite,
    draw_backdrop,
    draw_face,
    draw_shoulders,
)
from rppg_torch.synthetic.encoding import encode

BLOOD_RGB = np.array((0.43, 1.0, 0.69), np.float32)  # relative pulsatility (de Haan 2014)
SHADING_PER_BOX = 0.5  # relative change of a face's brightness as it moves by its own size
BEAT_MEMORY = 0.7  # the correlation of one interval with the next, as in a resting adult
MAX_SDNN_SHARE = 0.2  # of the interval


@dataclass(frozen=True, kw_only=True)
class Face:
    """One person.

    Attributes:
        bpm: The heart rate at the start.
        end_bpm: The rate at the end, reached linearly. By default it is constant.
        amplitude: The pulse's relative amplitude in green; 0 for no pulse.
        harmonic: The second harmonic's amplitude over the first's.
        skin_tone: 1 (lightest) to 6 (darkest).
        center: The face's x and y, as shares of the frame's width and height.
        end_center: Where it has walked to at the end. By default it stays.
        size: The face box's side, as a share of the frame's height.
        motion: The amplitude of sideways sway, as a share of the face box.
        nod: The same for nodding.
        motion_hz: The rate of both.
        absent_s: Start and end of a stretch in which the person is out of view.
        breaths_per_min: The rate of breathing, which lifts the shoulders, and shifts the skin's
            brightness and the heart rate a little. By default there is none.
        shoulders: Whether to draw them. By default, only for a person who breathes.
        breath_depth: The amplitude of their rise, as a share of the face box.
        sdnn_ms: The standard deviation of random changes in the time between beats.
    """

    bpm: float = 72.0
    end_bpm: float | None = None
    amplitude: float = 0.01
    harmonic: float = 0.3
    skin_tone: int = 2
    center: tuple[float, float] = (0.5, 0.5)
    end_center: tuple[float, float] | None = None
    size: float = 0.45
    motion: float = 0.0
    nod: float = 0.0
    motion_hz: float = 0.3
    absent_s: tuple[float, float] | None = None
    breaths_per_min: float | None = None
    shoulders: bool | None = None
    breath_depth: float = 0.01
    sdnn_ms: float = 0.0

    def __post_init__(self) -> None:
        if not 1 <= self.skin_tone <= len(SKIN_TONES):
            raise ValueError(f"skin_tone must be 1 to {len(SKIN_TONES)}, got {self.skin_tone}")
        if not 0 <= self.sdnn_ms <= (most := MAX_SDNN_SHARE * 60_000 / max(self.bpm, 1)):
            raise ValueError(f"sdnn_ms must be 0 to {most:.0f} at this rate, got {self.sdnn_ms}")


def _blend(frame: np.ndarray, color: np.ndarray, alpha: np.ndarray, center: np.ndarray) -> None:
    """Paint a sprite's layers at a fraction of a pixel."""
    side = len(alpha)
    corner = center - side / 2
    x, y = np.floor(corner).astype(int)
    patch = frame[max(y, 0) : max(y + side, 0), max(x, 0) : max(x + side, 0)]
    visible = np.s_[max(-y, 0) :, max(-x, 0) :]
    fitted = np.s_[: patch.shape[0], : patch.shape[1]]
    taps = [np.array([fraction, 1 - fraction, 0]) for fraction in corner % 1]
    patch *= 1 - cv2.sepFilter2D(alpha, -1, *taps)[visible][fitted]
    patch += cv2.sepFilter2D(color, -1, *taps)[visible][fitted]


class Video:
    """A video that is drawn as it is read, the same for the same arguments.

    Args:
        faces: The people. By default, one `Face()`.
        duration_s: Its length.
        fps: Its frame rate.
        size: Height and width in pixels.
        noise: The sensor noise's standard deviation, in 8-bit levels.
        brightness: A factor on the light.
        lighting: The relative amplitude of slow changes in the light.
        flicker: The relative amplitude of a flickering lamp in red, green and blue.
        flicker_hz: That lamp's rate.
        seed: Fixes textures, phases and noise.

    Attributes:
        time_s: `(T,)`, each frame's time.
        bpm: `(faces, T)`, the true heart rate.
        pulse: `(faces, T)`, the true pulse, with the sign of a contact PPG.
        boxes: `(T, faces, 4)`, the true face boxes; NaN while a person is absent.
        breath: `(faces, T)`, the true breathing, rising as air is drawn in.
        beats_s: For each face, the true times of its upstrokes.
    """

    def __init__(
        self,
        *faces: Face,
        duration_s: float = 20.0,
        fps: float = 30.0,
        size: tuple[int, int] = (240, 320),
        noise: float = 2.0,
        brightness: float = 1.0,
        lighting: float = 0.0,
        flicker: tuple[float, float, float] = (0.0, 0.0, 0.0),
        flicker_hz: float = 1.5,
        seed: int = 0,
    ) -> None:
        self._faces, self._size, self._noise, self._seed = faces or (Face(),), size, noise, seed
        self.fps = fps
        self.time_s = np.arange(round(duration_s * fps)) / fps
        rng = np.random.default_rng(seed)
        drift = (self._wave(0.05, rng.random()) + self._wave(0.13, rng.random())) / 2
        lamp = np.outer(self._wave(flicker_hz), flicker)
        self._light = (brightness * (1 + lighting * drift[:, None] + lamp)).astype(np.float32)
        self.breath = np.stack([self._wave((f.breaths_per_min or 0) / 60) for f in self._faces])
        ramps = [np.linspace(f.bpm, f.end_bpm or f.bpm, len(self.time_s)) for f in self._faces]
        self.bpm = np.stack(ramps) * (1 + 0.03 * self.breath)
        for person, face in enumerate(self._faces):
            if face.sdnn_ms:
                self.bpm[person] = 60 / (60 / self.bpm[person] + self._unevenness_s(person))
        turns = np.cumsum(self.bpm, 1) / 60 / fps + rng.random((len(ramps), 1))
        self.beats_s = [self._upstrokes_s(each) for each in turns]
        phase = 2 * np.pi * turns
        harmonic = np.array([[face.harmonic] for face in self._faces])
        self.pulse = np.sin(phase) + harmonic * np.sin(2 * phase)
        self.boxes = np.stack([self._path(face) for face in self._faces], 1)

    def _wave(self, hz: float, turns: float = 0.0) -> np.ndarray:
        return np.sin(2 * np.pi * (hz * self.time_s + turns))

    def _unevenness_s(self, person: int) -> np.ndarray:
        """Return, at each frame, how much longer than usual the present beat lasts."""
        face, rng = self._faces[person], np.random.default_rng([self._seed, 2, person])
        changes = rng.standard_normal(round(len(self.time_s) / self.fps * face.bpm / 60) + 2)
        for beat in range(1, len(changes)):
            changes[beat] += BEAT_MEMORY * changes[beat - 1]
        changes = (face.sdnn_ms / 1000 * (changes - changes.mean()) / changes.std()).clip(
            -30 / face.bpm
        )
        ends_s = np.cumsum(60 / face.bpm + changes)
        return changes[np.searchsorted(ends_s, self.time_s)]

    def _upstrokes_s(self, turns: np.ndarray) -> np.ndarray:
        if not len(turns):
            return turns
        return np.interp(np.arange(np.ceil(turns[0]), turns[-1]), turns, self.time_s)

    def _path(self, face: Face) -> np.ndarray:
        height, width = self._size
        side = face.size * height
        walk = np.linspace(face.center, face.end_center or face.center, len(self.time_s))
        sway = np.outer(self._wave(face.motion_hz), (face.motion, face.nod))
        center = walk * (width, height) + side * sway
        if face.absent_s:
            center[(self.time_s >= face.absent_s[0]) & (self.time_s < face.absent_s[1])] = np.nan
        return np.concatenate([center - side / 2, center + side / 2], 1)

    def frames(self) -> Iterator[np.ndarray]:
        """Yield each frame as `(H, W, 3)` uint8 RGB."""
        rng = np.random.default_rng([self._seed, 1])
        backdrop = draw_backdrop(*self._size, rng)
        sprites = [draw_face(f.size * self._size[0], f.skin_tone, rng) for f in self._faces]
        # Slices of one bank at random offsets cost far less than fresh noise for every frame.
        bank = self._noise * rng.standard_normal(backdrop.size + 2**20, np.float32)
        shirts = {
            person: draw_shoulders(
                face.size * self._size[0], np.random.default_rng([self._seed, 3])
            )
            for person, face in enumerate(self._faces)
            if (face.breaths_per_min if face.shoulders is None else face.shoulders)
        }
        for index, light in enumerate(self._light):
            frame = backdrop.copy()
            for person, sprite in enumerate(sprites):
                if np.isfinite(self.boxes[index, person, 0]):
                    if person in shirts:
                        self._paint_shoulders(frame, shirts[person], person, index)
                    self._paint(frame, sprite, person, index)
            if (light != 1).any():
                frame = cv2.transform(frame, np.diag(light))
            frame += bank[rng.integers(2**20) :][: frame.size].reshape(frame.shape)
            yield cv2.convertScaleAbs(cv2.threshold(frame, 0, 0, cv2.THRESH_TOZERO, frame)[1])

    def _paint(self, frame: np.ndarray, sprite: Sprite, person: int, index: int) -> None:
        face = self._faces[person]
        blood = face.amplitude * (self.pulse[person, index] + self.breath[person, index])
        sway = (face.motion + face.nod) * np.sin(2 * np.pi * face.motion_hz * self.time_s[index])
        color = sprite.color - cv2.transform(sprite.diffuse, np.diag(blood * BLOOD_RGB))
        color *= np.float32(1 + SHADING_PER_BOX * sway)
        _blend(frame, color, sprite.alpha, self.boxes[index, person].reshape(2, 2).mean(0))

    def _paint_shoulders(self, frame: np.ndarray, sprite: Sprite, person: int, index: int) -> None:
        """They sway with the head, but do not nod with it."""
        face = self._faces[person]
        nod = face.nod * np.sin(2 * np.pi * face.motion_hz * self.time_s[index])
        drop = SHOULDERS_DROP - nod - face.breath_depth * self.breath[person, index]
        center = self.boxes[index, person].reshape(2, 2).mean(0)
        center[1] += drop * face.size * self._size[0]
        _blend(frame, sprite.color, sprite.alpha, center)

    def to_numpy(self) -> np.ndarray:
        """Return all frames as `(T, H, W, 3)` uint8 RGB."""
        return np.stack(list(self.frames()))

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        codec: str = "libx264",
        crf: int = 18,
        keyframe_interval: int = 250,
    ) -> Path:
        """Encode to `path` and return it. `crf` is the quality of H.264 and HEVC; 0 is best."""
        encode(
            path,
            self.frames(),
            fps=self.fps,
            codec=codec,
            crf=crf,
            keyframe_interval=keyframe_interval,
        )
        return Path(path)
