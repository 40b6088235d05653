import gc
import logging

import pytest


@pytest.fixture(autouse=True)
def _quiet_flower():
    """Flower's strategies log several lines a round."""
    logger = logging.getLogger("flwr")
    level = logger.level
    logger.setLevel(logging.WARNING)
    yield
    logger.setLevel(level)


@pytest.fixture
def quick_garbage_collection():
    """QFedAvg collects garbage after every array, which takes long in a process that has imported much."""
    gc.freeze()
    yield
    gc.unfreeze()
