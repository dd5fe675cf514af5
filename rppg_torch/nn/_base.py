"""What the Modules share."""

from typing import Any

from torch import Tensor, nn

from rppg_torch._core.options import Fps


class Operation(nn.Module):
    """Holds a function's options: a `Parameter` is learnt, and any other tensor is a buffer."""

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._names = tuple(options)
        for name, value in options.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def _options(self, fps: Fps | None = None) -> dict[str, Any]:
        """Return the options, with one batch's own `fps` if it has any."""
        options = {name: getattr(self, name) for name in self._names}
        return options if fps is None else options | {"fps": fps}

    def extra_repr(self) -> str:
        plain = {k: v for k, v in self._options().items() if not isinstance(v, Tensor | None)}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())
