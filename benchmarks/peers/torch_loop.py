"""FedAvg as a plain loop over the clients, with torch on a given number of threads."""

import sys
import time

import torch
from task import Task

task, threads = Task(sys.argv[1]), int(sys.argv[2])
torch.set_num_threads(threads)
model, round_s = task.model(), []
weights = {name: tensor.clone() for name, tensor in model.state_dict().items()}
for server_round in range(1, task.recipe["rounds"] + 1):
    start_s = time.perf_counter()
    mean = {name: torch.zeros(tensor.shape) for name, tensor in weights.items()}
    for client in range(len(task.labels)):
        model.load_state_dict(weights)
        task.train(model, server_round, client)
        for name, tensor in model.state_dict().items():
            mean[name].add_(tensor, alpha=1 / len(task.labels))
    weights = mean
    round_s.append(time.perf_counter() - start_s)
task.hand_in(f"torch loop on {threads}", [tensor.numpy() for tensor in weights.values()], round_s)
