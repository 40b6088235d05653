"""Compare a sweep's cells with what they should hold."""

from tests.fl_sim.training import train


def assert_equals_a_fresh_run(cell, folder):
    fresh = train(folder, cell["settings"])
    for name in ("rounds.csv", "devices.csv", "model.safetensors", "config.toml"):
        assert (cell["folder"] / name).read_bytes() == (fresh / name).read_bytes(), name


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
