"""Where to compute. Torch's default device is never used."""

import torch

Device = str | torch.device | None
CPU = torch.device("cpu")


def parse_device(device: Device) -> torch.device:
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"the device {device} cannot be used ({cause}); use cpu") from error
