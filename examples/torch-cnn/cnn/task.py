"""Classify made-up images: each class is a fixed pattern under noise."""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

CLASSES = 10
EPOCHS = 3
BATCH_SIZE = 20
_PATTERNS = torch.randn(CLASSES, 1, 28, 28, generator=torch.Generator().manual_seed(0))


def network() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Conv2d(1, 8, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(16 * 4 * 4, CLASSES),
    )


def make_data(samples: int, seed: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(CLASSES, (samples,), generator=generator)
    return _PATTERNS[labels] + torch.randn(samples, 1, 28, 28, generator=generator), labels


def client_loader(partition: int) -> DataLoader[tuple[Tensor, ...]]:
    """Clients hold 100 to 300 images."""
    return DataLoader(TensorDataset(*make_data(100 + 50 * (partition % 5), seed=partition + 2)), BATCH_SIZE)


def accuracy(model: nn.Module) -> float:
    """On images that no client holds."""
    images, labels = make_data(500, seed=1)
    with torch.no_grad():
        return float((model(images).argmax(1) == labels).float().mean())


def fit(model: nn.Module, loader: DataLoader[tuple[Tensor, ...]], learning_rate: float) -> float:
    """Train in place, and give the last batch's loss."""
    optimiser = torch.optim.SGD(model.parameters(), learning_rate)
    for _ in range(EPOCHS):
        for images, labels in loader:
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(model(images), labels)
            loss.backward()
            optimiser.step()
    return loss.item()
