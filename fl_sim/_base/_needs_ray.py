"""Flower installs no Ray on Windows from Python 3.13, and most of fl-sim works without it."""

from importlib.util import find_spec

from fl_sim._base._errors import UserError


def require_ray(what: str, instead: str) -> None:
    if find_spec("ray") is None:
        raise UserError(
            f"{what} needs Ray, which is not installed. On Windows it exists only up to Python 3.12. "
            f"Install flwr[simulation] there or under WSL, or {instead}."
        )
