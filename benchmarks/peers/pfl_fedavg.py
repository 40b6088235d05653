"""Full-batch FedAvg in pfl, with its evaluation off."""

import sys
import time

import numpy as np
import torch
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics, Weighted
from pfl.model.pytorch import PyTorchModel
from task import Task

task = Task(sys.argv[1])
network, clients, ends_s = task.model(), len(task.labels), [time.perf_counter()]
network.loss = lambda inputs, labels: torch.nn.functional.cross_entropy(network(inputs), labels)
network.metrics = lambda inputs, labels: {"samples": Weighted(len(labels), 1)}


class Stopwatch(TrainingProcessCallback):
    def after_central_iteration(self, aggregate_metrics, model, *, central_iteration):
        ends_s.append(time.perf_counter())
        return False, Metrics()


users = FederatedDataset(
    lambda client: Dataset((task.inputs[client], task.labels[client])),
    get_user_sampler("minimize_reuse", list(range(clients))),
)
rounds = task.recipe["rounds"]
FederatedAveraging().run(
    NNAlgorithmParams(
        central_num_iterations=rounds,
        evaluation_frequency=rounds + 1,
        train_cohort_size=clients,
        val_cohort_size=0,
    ),
    SimulatedBackend(training_data=users, val_data=None),
    PyTorchModel(network, torch.optim.SGD, torch.optim.SGD(network.parameters(), lr=1.0)),
    NNTrainHyperParams(
        local_num_epochs=task.recipe["local_iterations"],
        local_learning_rate=task.recipe["learning_rate"],
        local_batch_size=None,
    ),
    NNEvalHyperParams(local_batch_size=None),
    callbacks=[Stopwatch()],
    send_metrics_to_platform=False,
)
task.hand_in(
    "pfl", [parameter.detach().numpy() for parameter in network.parameters()], np.diff(ends_s).tolist()
)
