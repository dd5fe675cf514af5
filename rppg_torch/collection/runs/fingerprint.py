"""A digest of what a function or a Module computes, the same in every process.

It covers code, weights, attributes, and the values that the code refers to. Installed libraries
count by name alone.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

PLAIN = (str, bytes, int, float, complex, type(None), range, PurePath, torch.dtype, np.generic)
LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
# What every Module has beside its state: hooks, and the mode, which is set for each call.
BOOKKEEPING = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(name).partition(".")[0]


class _Walk:
    def __init__(self, root: Any) -> None:
        self._home = _package(root)
        self._seen: dict[int, Any] = {}  # the values are kept, so that no id is used again

    def _is_library(self, value: Any) -> bool:
        package = _package(value)
        if package in ("torch", "rppg_torch", *sys.builtin_module_names):
            return True
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package != self._home and file.startswith(LIBRARY_FOLDERS)

    def _globals(self, function: FunctionType) -> Iterator[Any]:
        names = sorted(_names_in(function.__code__))
        for value in (function.__globals__[n] for n in names if n in function.__globals__):
            if isinstance(value, ModuleType) and not self._is_library(value):
                yield from (vars(value)[name] for name in names if name in vars(value))
            yield value

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return [part for pair in value.items() for part in pair]
        if isinstance(value, set | frozenset):
            return sorted(repr(each) for each in value if isinstance(each, PLAIN))
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, FunctionType | type) and self._is_library(value):
            return [value.__qualname__, getattr(value, "__wrapped__", None)]
        if isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            defaults = [value.__defaults__, value.__kwdefaults__]
            return [value.__code__, *defaults, *cells, *self._globals(value)]
        if isinstance(value, type):
            members = [v for k, v in vars(value).items() if k[:2] != "__" or callable(v)]
            return [*value.__bases__, *members]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, torch.jit.ScriptModule):
            return [getattr(value, "code", ""), value.state_dict()]
        if isinstance(value, nn.Module):
            own = {k: v for k, v in vars(value).items() if k not in BOOKKEEPING}
            return [type(value), own]
        if self._is_library(type(value)):
            return [type(value), getattr(value, "__name__", None), getattr(value, "__wrapped__", 0)]
        return [type(value), getattr(value, "__dict__", None)]

    def chunks(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, PLAIN):
            yield repr(value).encode("utf-8", "backslashreplace")
        elif isinstance(value, Tensor):
            dense = value.dequantize() if value.is_quantized else value.detach().to_dense()
            yield repr((tuple(value.shape), value.dtype)).encode()
            yield dense.cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes()
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield repr((value.shape, value.dtype)).encode() + value.tobytes()
        elif isinstance(value, tuple) or id(value) not in self._seen:
            self._seen[id(value)] = value
            yield b"("
            for part in self._parts(value):
                yield from self.chunks(part)
            yield b")"


def fingerprint(function: Any) -> str:
    digest = hashlib.sha256()
    for chunk in _Walk(function).chunks(function):
        digest.update(chunk + b",")
    return digest.hexdigest()[:20]
