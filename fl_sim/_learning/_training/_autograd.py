"""Train any torch model."""

import torch
from torch import nn

from fl_sim._learning._kernels._replay import Forward
from fl_sim._learning._models import Weights, batch_norms
from fl_sim._learning._objective import outputs_of
from fl_sim._learning._training._recipe import Recipe, Update


def start_training(model: nn.Module, recipe: Recipe, weights: Weights, device: int) -> None:
    """`model` is scratch space."""
    recipe.load(model.train(), weights)
    model.zero_grad()
    if recipe.needs_two_samples and recipe.samples(device) == 1:
        # One sample has no variance, so it is normalised by the running statistics.
        for layer in batch_norms(model):
            layer.eval()


def train_device(
    model: nn.Module,
    recipe: Recipe,
    weights: Weights,
    server_round: int,
    device: int,
    proximal_mu: float,
    forward: Forward | None = None,
) -> Update:
    """FedProx adds mu / 2 times the squared distance moved to the loss. `forward` replaces the model's."""
    start_training(model, recipe, weights, device)
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    starts = [parameter.detach().clone() if proximal_mu else parameter for parameter in parameters]
    rate = recipe.learning_rate_in(server_round)
    # Plain steps do without torch.optim, whose first use takes seconds to import.
    optimizer = None if recipe.train.is_plain_sgd else recipe.optimizer(parameters, server_round)
    first_loss, first_samples = 0.0, sum(recipe.batch_sizes(recipe.samples(device))[0])
    for iteration, inputs, targets in recipe.batches(server_round, device):
        loss = recipe.objective.loss(outputs_of(forward or model, inputs), targets)
        gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
        with torch.no_grad():
            for parameter, gradient, start in zip(parameters, gradients, starts, strict=True):
                if optimizer is None:
                    if proximal_mu:
                        parameter.lerp_(start, rate * proximal_mu)
                    if gradient is not None:
                        parameter.sub_(gradient, alpha=rate)
                elif proximal_mu:
                    parameter.grad = proximal_mu * (parameter - start) + (0 if gradient is None else gradient)
                else:
                    parameter.grad = gradient
        if optimizer is not None:
            optimizer.step()
        if iteration == 0:
            first_loss += loss.item() * len(targets) / first_samples
    return Update(recipe.upload(model), first_loss)
