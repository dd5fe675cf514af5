import inspect
from functools import partial

import numpy as np
import onnxruntime
import pytest
import torch
from torch.utils._pytree import tree_leaves

import rppg_torch.functional as F
from rppg_torch import nn
from rppg_torch.functional.methods import METHODS
from tests.table import CASES, FPS, FREQS, ONE_EACH, label, signal, total, video

MODULES = {name.lower(): getattr(nn, name) for name in nn.__all__}
FEW_STEPS = {"jade": {"sweeps": 2}, "fastica": {"iterations": 2}}  # each is traced by itself
BREAKS = {"fit_markov"}  # the graph, to draw its noise
if torch.__version__ < "2.6":  # which cannot trace the copying of a dataclass or a named tuple
    BREAKS |= {"measure", "measure_breathing", "measure_traces", "track_boxes"}
    BREAKS |= {"lock_in", "track_rate", "track_breathing", "track_variability"}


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


def built(case, **changes):
    """Return a case's Module, and the tensors that its `forward` takes by name."""
    options = case.options | changes
    tensors = {"boxes": options.pop("boxes")} if "boxes" in options else {}
    return module_of(case.name)(**options), tensors


@pytest.mark.parametrize("case", CASES, ids=label)
def test_a_module_equals_its_function_and_keeps_every_option(case):
    module, tensors = built(case)
    found = module(*case.inputs, **tensors)
    torch.testing.assert_close(tuple(tree_leaves(found)), case(), equal_nan=True)
    if "fps" in case.options:
        rates = torch.tensor(case.options["fps"])
        found = built(case, fps=99)[0](*case.inputs, **tensors, fps=rates)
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


@pytest.mark.parametrize("case", ONE_EACH, ids=label)
@pytest.mark.filterwarnings("error:To copy construct")
def test_every_module_compiles(case):
    case = case._replace(options=case.options | FEW_STEPS.get(case.name, {}))
    module, tensors = built(case)
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=case.name not in BREAKS, backend="eager")
    found = tuple(tree_leaves(compiled(*case.inputs, **tensors)))
    torch.testing.assert_close(found, case(), equal_nan=True)


@pytest.mark.skipif(torch.__version__ < "2.6", reason="its FFT takes no symbolic shape")
@pytest.mark.parametrize("method", ["auto", "pos", "bousefsaf"])
def test_a_pulse_and_its_rate_export_with_any_batch_size(method):
    network = torch.nn.Sequential(nn.ExtractPulse(fps=FPS, method=method), nn.HeartRate(fps=FPS))
    frames, shapes = video().float(), [{0: torch.export.Dim("batch", min=2, max=256)}]
    exported = torch.export.export(network, (frames,), dynamic_shapes=shapes).module()
    more = frames[[1, 0, 0, 1, 1]]
    torch.testing.assert_close(exported(more), network(more), atol=1e-2, rtol=0)


@pytest.mark.skipif(torch.__version__ < "2.6", reason="its exporter has no FFT")
@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8], ids=str)
def test_a_pulse_and_its_rate_export_to_onnx_from_pixels(dtype):
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.pulse, self.rate = nn.ExtractPulse(fps=FPS, method="pos"), nn.HeartRate(fps=FPS)

        def forward(self, frames):
            return (pulse := self.pulse(frames)), self.rate(pulse)

    frames = (video() * (1 if dtype.is_floating_point else 255)).to(dtype)
    program = torch.onnx.export(Network().eval(), (frames,), dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    others = frames.flip(0, 1)
    found = session.run(None, {session.get_inputs()[0].name: others.numpy()})
    for ours, theirs in zip(Network()(others), found, strict=True):
        np.testing.assert_allclose(theirs, ours, atol=1e-3 * ours.abs().max())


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


def numeric_options(case):
    defaults = {name: default for name, (default, _) in parameters(getattr(F, case.name)).items()}
    for name, value in (defaults | case.options).items():
        first = value[0] if isinstance(value, tuple | list) else value
        if isinstance(first, float) and name in parameters(module_of(case.name).__init__):
            yield name, value or 1.0


@pytest.mark.parametrize("case", [case for case in CASES if case.smooth], ids=label)
def test_every_numeric_option_is_learnt_or_refused(case):
    for name, value in numeric_options(case):
        learnt = torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))
        try:
            outputs = case(**{name: learnt})
        except ValueError as error:
            assert f"{name} of " in str(error)
            assert "cannot be learnt" in str(error)
        else:
            assert torch.autograd.grad(total(outputs), learnt)[0].abs().max() > 0, name


def test_a_learnt_band_filters_as_a_fixed_one_and_has_the_true_gradient(device):
    wave = signal().to(device)
    for function, name, value in (
        (F.bandpass, "band_hz", (0.7, 3.0)),
        (F.detrend, "cutoff_hz", 0.3),
    ):
        edges = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        filtered = partial(lambda f, key, edges: f(wave, fps=FPS, **{key: edges}), function, name)
        torch.testing.assert_close(filtered(edges), filtered(value))
        assert torch.autograd.gradcheck(filtered, edges)
    with pytest.raises(ValueError, match="causal bandpass gets no gradient"):
        F.bandpass(wave, fps=FPS, band_hz=(edges, 3), causal=True)


def test_the_normalized_difference_follows_its_formula():
    frames = video()[0].numpy()
    change = np.diff(frames, axis=0) / (frames[1:] + frames[:-1])
    found = F.normalized_difference(video())[0]
    np.testing.assert_allclose(found[:-1], change / change.std(), rtol=0.01, atol=1e-4)
    assert not found[-1].any()


def test_a_parameter_inside_an_option_is_registered_and_learnt():
    softness, low_hz = (torch.nn.Parameter(torch.tensor(value)) for value in (2.0, 0.7))
    network = torch.nn.Sequential(
        nn.ExtractPulse(fps=FPS, method="pca", options={"softness": softness}),
        nn.Bandpass(fps=FPS, band_hz=(low_hz, 3.0)),
    )
    assert list(network.state_dict()) == ["0.options_softness", "1.band_hz_0"]
    found = network(video())
    found.pow(3).sum().backward()
    assert all(parameter.grad.abs() > 0 for parameter in network.parameters())
    changed = torch.func.functional_call(network, {"1.band_hz_0": torch.tensor(2.0)}, video())
    assert changed.std() < found.std() / 2
