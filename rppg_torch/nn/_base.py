"""What the Modules share."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from rppg_torch._core.options import Fps


def _members(value: Any) -> dict[Any, Any]:
    """Return what an option holds, if it is a mapping such as `options` or a pair like a band."""
    if isinstance(value, Mapping):
        return dict(value)
    return dict(enumerate(value)) if isinstance(value, (tuple, list)) else {}


class Operation(nn.Module):
    """Holds a function's options: a `Parameter` is learnt, and any other tensor is a buffer.

    A `Parameter` inside an option is registered as, for example, ``options_softness``.
    """

    _version = 2  # of state dicts

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._names = tuple(options)
        for name, value in options.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
            for key, member in _members(value).items():
                if isinstance(member, nn.Parameter):
                    self.register_parameter(f"{name}_{key}", member)

    def _option(self, name: str) -> Any:
        """Return an option with its members as they are registered now."""
        value = getattr(self, name)
        members = _members(value)
        if not any(f"{name}_{key}" in self._parameters for key in members):
            return value
        members = {key: getattr(self, f"{name}_{key}", old) for key, old in members.items()}
        return members if isinstance(value, Mapping) else tuple(members.values())

    def _options(self, fps: Fps | None = None) -> dict[str, Any]:
        """Return the options, with one batch's own `fps` if it has any."""
        options = {name: self._option(name) for name in self._names}
        return options if fps is None else options | {"fps": fps}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        if metadata.get("version", 1) < 2:  # it has no members, which keep their present values
            for name, parameter in self._parameters.items():
                if name not in self._names:
                    state_dict.setdefault(prefix + name, parameter)
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)

    def extra_repr(self) -> str:
        plain = {k: v for k, v in self._options().items() if not isinstance(v, Tensor | None)}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())
