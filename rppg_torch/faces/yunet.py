"""The YuNet network (Wu et al. 2023), from the user's copy of it or fetched on request."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from rppg_torch._system.extras import require
from rppg_torch.errors import RppgError
from rppg_torch.faces.detectors import Detector, View, colors, may_be_skin
from rppg_torch.video.chunk import Chunk

NAME = "yunet"
REPOSITORY, FILE = "opencv/face_detection_yunet", "face_detection_yunet_2023mar.onnx"
REVISION = "3cc26e7f1014a5ee5d74a42acee58bafc9d0a310"
SHA256 = "8f2383e4dd3cfbb4553ea8718107fc0423210dc964f9f4280604804ed2552fa4"
MIN_SCORE = 0.7
GIVE_A_PATH = f"give the path of {FILE} from OpenCV's model zoo"


def fetch() -> Path:
    """Return the model from Hugging Face's cache, downloading it only if it is not there."""
    hub = require("huggingface_hub", extra="yunet", feature=f'face_model="{NAME}"')
    cached = None
    with suppress(OSError):
        cached = hub.hf_hub_download(REPOSITORY, FILE, revision=REVISION, local_files_only=True)
    try:
        path = Path(cached or hub.hf_hub_download(REPOSITORY, FILE, revision=REVISION))
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
    except Exception as error:  # the hub's kinds change with its HTTP library
        raise RppgError(
            f"the face model could not be fetched from Hugging Face ({type(error).__name__}); "
            f"check the connection, or {GIVE_A_PATH}"
        ) from error
    if digest != SHA256:
        raise RppgError(
            f"{path.resolve()} is not the expected face model, by its SHA-256 hash; delete it, "
            "and it will be fetched again"
        )
    return path


class YuNet(Detector):
    face_px = 40
    other_views = tuple(View(degrees) for degrees in (45, -45, 90, -90, 180))

    def __init__(self, model: str | os.PathLike[str]) -> None:
        model = fetch() if model == NAME else model
        remedy = f'use "{NAME}" to fetch it, or {GIVE_A_PATH}'
        if not os.path.isfile(model):
            raise RppgError(f"the face model {model} does not exist; {remedy}")
        try:
            weights, nothing = np.fromfile(model, np.uint8), np.empty(0, np.uint8)
            self._net = cv2.FaceDetectorYN.create("onnx", weights, nothing, (32, 32), MIN_SCORE)
            self._net.detect(np.zeros((32, 32, 3), np.uint8))
        except (cv2.error, OSError) as error:
            raise RppgError(f"{model} is not a YuNet model; {remedy}") from error

    def _image(self, frame: Chunk, region: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
        bgr = np.ascontiguousarray(colors(frame, region, grid)[::-1].transpose(1, 2, 0))
        return cv2.convertScaleAbs(bgr.clip(0), alpha=255 / max(float(bgr.max()), 0.05))

    def _detect(self, image: np.ndarray, sides: tuple[float, float], view: View) -> np.ndarray:
        self._net.setInputSize(image.shape[1::-1])
        found = self._net.detect(image)[1]
        found = np.empty((0, 4)) if found is None else found[:, :4].astype(float)
        side = np.sqrt(found[:, 2] * found[:, 3])
        faces = np.column_stack([found[:, :2] + found[:, 2:] / 2, side])
        return faces[(side >= sides[0]) & (side <= sides[1])]

    def confirm(self, frame: Chunk, box: np.ndarray, view: View) -> bool:
        plausible = not view.degrees or may_be_skin(frame, box, view)
        return plausible and super().confirm(frame, box, view)
