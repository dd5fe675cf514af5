"""The choice of detector."""

import os

from rppg_torch.faces import yunet
from rppg_torch.faces.detectors import Detector
from rppg_torch.faces.viola_jones import ViolaJones


def make_detector(face_model: str | os.PathLike[str] | None) -> Detector:
    return ViolaJones() if face_model is None else yunet.YuNet(face_model)


def is_file(face_model: str | os.PathLike[str] | None) -> bool:
    return face_model not in (None, yunet.NAME)
