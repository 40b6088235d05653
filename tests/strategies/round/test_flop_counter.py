"""The FLOP counter, against closed forms."""

import threading

import pytest

from strategies._round._work._flop_counter import counting_flops

torch = pytest.importorskip("torch")
nn = torch.nn


def counted(work):
    with counting_flops(then_uninstall=True) as count:
        work()
    assert not count.failure
    return count.flops


def step(model, inputs):
    outputs = model(inputs)
    (outputs[0] if isinstance(outputs, tuple) else outputs).sum().backward()


ENCODER_FORWARD = 3 * 5 * (2 * 8 * 8 * 4 + 2 * 2 * 8 * 32 + 2 * 2 * 5 * 8)
LAYERS = {
    "linear": (lambda: nn.Linear(8, 4), (3, 8), 3 * 2 * 8 * 4),
    "grouped": (lambda: nn.Conv2d(4, 6, 3, groups=2), (3, 4, 7, 7), 3 * 2 * 6 * 25 * 2 * 9),
    "transposed": (lambda: nn.ConvTranspose1d(4, 6, 3, stride=2), (3, 4, 7), 3 * 2 * 4 * 7 * 6 * 3),
    "lstm": (lambda: nn.LSTM(8, 6, bidirectional=True), (5, 3, 8), 2 * 15 * 2 * 4 * 6 * (8 + 6)),
    "attention": (
        lambda: nn.TransformerEncoderLayer(8, 2, 32, dropout=0.0, batch_first=True),
        (3, 5, 8),
        ENCODER_FORWARD,
    ),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_costs_its_closed_form_and_twice_that_backward(name):
    build, shape, forward = LAYERS[name]
    model, inputs = build(), torch.ones(shape, requires_grad=True)
    assert counted(lambda: model(inputs)) == forward
    # Some of torch's LSTM kernels skip the gradient of the first hidden state.
    assert counted(lambda: step(model, inputs)) == pytest.approx(3 * forward, rel=0.03 * (name == "lstm"))


def test_a_frozen_attention_layer_is_seen_on_its_fused_path():
    model = LAYERS["attention"][0]().requires_grad_(False).eval()
    assert counted(lambda: model(torch.ones(3, 5, 8))) == ENCODER_FORWARD


@pytest.mark.parametrize("name", LAYERS)
def test_counting_changes_no_byte(name):
    build, shape, _ = LAYERS[name]

    def gradients():
        torch.manual_seed(0)
        step(model := build(), torch.randn(shape))
        return [parameter.grad.numpy().tobytes() for parameter in model.parameters()]

    with counting_flops(then_uninstall=True):
        while_counting = gradients()
    assert while_counting == gradients()


def test_clients_that_share_a_process_are_counted_apart():
    both_inside, found = threading.Barrier(2), {}

    def client(size):
        with counting_flops() as count:
            both_inside.wait()
            torch.ones(size, size) @ torch.ones(size, size)
            both_inside.wait()
        found[size] = count.flops

    threads = [threading.Thread(target=client, args=(size,)) for size in (3, 5)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {3: 54, 5: 250}
    # A lone client is also charged for the threads that it starts.
    helper = threading.Thread(target=lambda: torch.ones(2, 2) @ torch.ones(2, 2))
    assert counted(lambda: (helper.start(), helper.join())) == 16


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["sparse_coo", "sparse_csr", "sparse_csc"])
def test_a_sparse_product_counts_its_stored_values(layout):
    graph = torch.eye(50).to_sparse(layout=getattr(torch, layout))
    features = torch.ones(50, 4, requires_grad=True)
    assert counted(lambda: graph @ features) == 2 * 50 * 4
    if layout != "sparse_csc":  # the backward pass multiplies by the transpose, which has another layout
        assert counted(lambda: (graph @ features).sum().backward()) == 2 * 2 * 50 * 4
