import inspect

import pytest
import torch

import rppg_torch.functional as F
from rppg_torch import nn
from tests.table import CASES, FPS, FREQS, label, signal, video

MODULES = {name.lower(): getattr(nn, name) for name in nn.__all__}


def module_of(name):
    return MODULES[name.replace("_", "")]


def parameters(function):
    return {
        k: (p.default, p.annotation)
        for k, p in inspect.signature(function).parameters.items()
        if k != "self"
    }


@pytest.mark.parametrize("name", F.__all__)
def test_a_module_has_its_functions_signature(name):
    module = module_of(name)
    assert parameters(module.__init__) | parameters(module.forward) == parameters(getattr(F, name))
    assert len(nn.__all__) == len(F.__all__)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_a_module_equals_its_function_and_keeps_every_option(case):
    options = dict(case.options)
    tensors = {"boxes": options.pop("boxes")} if "boxes" in options else {}
    module = module_of(case.name)(**options)
    found = module(*case.inputs, **tensors)
    torch.testing.assert_close(
        tuple(found) if isinstance(found, tuple) else (found,), case(), equal_nan=True
    )
    assert set(module._options()) == set(parameters(type(module).__init__))


def learnable():
    projection = torch.nn.Parameter(torch.tensor([[0.0, 1, -1], [-2, 1, 1]]))
    bounds = torch.nn.Parameter(torch.tensor([80.0, 77, 127, 133, 173]))
    return nn.ExtractPulse(
        fps=FPS, method="pos", skin=True, skin_softness=8, skin_bounds=bounds, projection=projection
    )


def test_learnt_options_survive_a_state_dict_and_a_cast(tmp_path, device):
    module, fresh, frames = (
        learnable().to(device),
        learnable().to(device),
        video().float().to(device),
    )
    nn.NegativePearsonLoss()(module(frames)[:, 0], signal().to(device)).backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in module.parameters())
    torch.optim.Adam(module.parameters(), 0.1).step()
    torch.save(module.state_dict(), tmp_path / "state")
    assert not torch.equal(fresh(frames), module(frames))
    fresh.load_state_dict(torch.load(tmp_path / "state"))
    torch.testing.assert_close(fresh(frames), module(frames))
    assert fresh.to(torch.float64)(frames.double()).dtype == fresh.projection.dtype == torch.float64


def test_a_tensor_option_is_a_buffer():
    module = nn.CWT(fps=FPS, freqs_hz=torch.tensor(FREQS)).double()
    assert module.state_dict()["freqs_hz"].dtype == torch.float64


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8])
def test_pos_compiles_with_no_graph_break(dtype, device):
    module, frames = nn.ExtractPulse(fps=FPS, method="pos"), video().float().to(device)
    frames = frames.requires_grad_() if dtype.is_floating_point else (255 * frames).to(dtype)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(frames), module(frames))
