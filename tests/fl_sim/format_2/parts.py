"""The user's code of the stored runs, whose state is in their checkpoints."""


class LeastUsed:
    def __init__(self, count):
        self.count, self.turns = count, {}

    def __call__(self, candidates):
        chosen = sorted(candidates.devices.tolist(), key=lambda device: self.turns.get(device, 0))[
            : self.count
        ]
        self.turns |= {device: self.turns.get(device, 0) + 1 for device in chosen}
        return chosen
