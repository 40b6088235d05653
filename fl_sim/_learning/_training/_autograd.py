"""Train and score any torch model."""

import torch
from torch import nn
from torch.nn.functional import cross_entropy

from fl_sim._learning._models import Weights, load_weights, weights_of
from fl_sim._learning._training._recipe import Recipe, Update

_SCORING_BATCH = 500


def train_device(
    model: nn.Module, recipe: Recipe, weights: Weights, server_round: int, device: int, proximal_mu: float
) -> Update:
    """`model` is scratch space. FedProx adds mu / 2 times the squared distance moved to the loss."""
    load_weights(model.train(), weights)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    starts = [parameter.detach().clone() for parameter in parameters]
    inputs, labels = recipe.data(recipe.partition.rows(device))
    orders = None if recipe.is_full_batch(len(labels)) else recipe.orders(server_round, device)
    first_loss = 0.0
    for iteration in range(recipe.local_iterations):
        for batch in [slice(None)] if orders is None else orders[iteration].split(recipe.batch_size):
            targets = labels[batch]
            loss = cross_entropy(model(inputs[batch]), targets)
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            with torch.no_grad():
                for parameter, gradient, start in zip(parameters, gradients, starts, strict=True):
                    if proximal_mu:
                        parameter.lerp_(start, recipe.learning_rate * proximal_mu)
                    parameter.sub_(gradient, alpha=recipe.learning_rate)
            if iteration == 0:
                first_loss += loss.item() * len(targets) / len(labels)
    return Update(weights_of(model), first_loss)


@torch.no_grad()
def score(model: nn.Module, inputs: torch.Tensor, labels: torch.Tensor) -> tuple[float, float]:
    """The accuracy and the mean loss."""
    model.eval()
    scores = torch.cat([model(batch) for batch in inputs.split(_SCORING_BATCH)])
    return int((scores.argmax(1) == labels).sum()) / len(labels), cross_entropy(scores, labels).item()
