"""Loading of optional dependencies."""

from importlib import import_module
from types import ModuleType

from rppg_torch.errors import RppgError

# Every OpenCV package installs the same folder, cv2, so the last one installed wins.
REPAIR_OPENCV = (
    "run: pip uninstall -y opencv-python opencv-contrib-python opencv-python-headless && "
    'pip install "opencv-python-headless<5"'
)


class MissingExtraError(RppgError, ImportError):
    """An optional dependency is absent or fails to load."""


def require(module: str, *, extra: str, feature: str) -> ModuleType:
    """Import `module`, or say which extra `feature` needs."""
    try:
        return import_module(module)
    except Exception as error:  # a wheel built for another torch raises OSError or RuntimeError
        cause = " ".join(str(error).split())[:200]
        raise MissingExtraError(
            f"{feature} needs {module.partition('.')[0]}, which did not load ({cause}); "
            f'install it with: pip install ".[{extra}]" in the rppg-torch folder'
        ) from error
