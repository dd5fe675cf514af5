import inspect

import pytest
import torch
from torch.utils._pytree import tree_leaves

import rppg_torch.functional as F
from rppg_torch import nn
from rppg_torch.functional.methods import METHODS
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
    assert parameters(module.forward) | parameters(module.__init__) == parameters(getattr(F, name))
    assert ("fps" in parameters(module.forward)) == ("fps" in parameters(module.__init__))
    assert len(nn.__all__) == len(F.__all__)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_a_module_equals_its_function_and_keeps_every_option(case):
    options = dict(case.options)
    tensors = {"boxes": options.pop("boxes")} if "boxes" in options else {}
    module = module_of(case.name)(**options)
    found = module(*case.inputs, **tensors)
    torch.testing.assert_close(tuple(tree_leaves(found)), case(), equal_nan=True)
    if "fps" in options:
        found, rates = module_of(case.name)(**options | {"fps": 99}), torch.tensor(options["fps"])
        found = found(*case.inputs, **tensors, fps=rates)
        torch.testing.assert_close(tuple(tree_leaves(found)), case(), equal_nan=True)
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


@pytest.mark.parametrize(
    "module",
    [
        nn.Pool(grid=(2, 2)),
        nn.Pool(color="luv", skin=True, skin_softness=4),
        *(nn.ExtractPulse(fps=FPS, method=name) for name in METHODS),
        nn.Measure(fps=FPS),
    ],
    ids=lambda module: getattr(module, "method", "") + type(module).__name__,
)
def test_vmap_and_func_grad_give_each_items_own_gradient(module):
    def loss(frames):
        return tree_leaves(module(frames))[0].pow(3).sum()

    frames = video().requires_grad_()
    [expected] = torch.autograd.grad(loss(frames), frames)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(frames.detach()), expected)


def test_vmap_takes_bytes():
    frames, module = (255 * video()).to(torch.uint8), nn.Pool(skin=True)
    torch.testing.assert_close(torch.vmap(module)(frames), module(frames))
