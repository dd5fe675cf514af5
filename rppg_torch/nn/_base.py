"""What the Modules share."""

from typing import Any

from torch import Tensor, nn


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

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names}

    def extra_repr(self) -> str:
        plain = {k: v for k, v in self._options().items() if not isinstance(v, Tensor | None)}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())
