"""What every device spent in every round."""

import csv
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from strategies._ledger._account import RoundAccount, Row

if TYPE_CHECKING:
    import pandas as pd


class Ledger:
    """What every device spent in every round. docs/plugin-reference.md explains the columns.

    Args:
        tensorboard_dir: A folder to which each round is written as it ends.
        keep_rounds: If False, only the last round and the totals stay in memory.

    Attributes:
        energy_j: The energy of all devices so far, in joules.
        time_s: The length of all rounds so far, in seconds.

    Example:
        >>> from flwr.serverapp.strategy import FedAvg
        >>> from strategies import Ledger, ResourceAware
        >>> strategy = ResourceAware(FedAvg(), ledger=Ledger(tensorboard_dir="logs"))
        >>> strategy.ledger.energy_j, len(strategy.ledger.to_dataframe())
        (0.0, 0)
    """

    def __init__(
        self, *, tensorboard_dir: str | PathLike[str] | None = None, keep_rounds: bool = True
    ) -> None:
        self.energy_j = 0.0
        self.time_s = 0.0
        self._accounts: list[RoundAccount] = []
        self._keep_rounds = keep_rounds
        self._events = None if tensorboard_dir is None else _new_event_file(tensorboard_dir)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per device per round."""
        import pandas as pd

        frame = pd.DataFrame([row for account in self._accounts for row in account.rows], columns=Row._fields)
        return frame.astype({name: float for name, default in Row._field_defaults.items() if default is None})

    def rounds_dataframe(self) -> "pd.DataFrame":
        """One row per round."""
        import pandas as pd

        columns = list(RoundAccount(0, []).totals)
        return pd.DataFrame([account.totals for account in self._accounts], columns=columns).astype(
            {"gap": float}
        )

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the rows of `to_dataframe` to the file `path`, at full precision."""
        with Path(path).open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(Row._fields)
            writer.writerows(row.cells() for account in self._accounts for row in account.rows)

    def to_tensorboard(self, directory: str | PathLike[str]) -> None:
        """Write the rounds so far as TensorBoard events, into `directory`."""
        copy = Ledger(tensorboard_dir=directory, keep_rounds=False)
        for account in self._accounts:
            copy._book(account)
            copy._close_round()

    def _book(self, account: RoundAccount) -> None:
        self.energy_j += account.totals["energy_j"]
        self.time_s += account.totals["time_s"]
        if not self._keep_rounds:
            self._accounts.clear()
        self._accounts.append(account)

    def _close_round(self, corrected: RoundAccount | None = None) -> None:
        """`corrected` replaces the last round's account, and has the same costs."""
        account = self._accounts[-1] = corrected or self._accounts[-1]
        if self._events is not None:
            from strategies._ledger._tensorboard import account_event

            with self._events.open("ab") as file:
                file.write(account_event(account, self.energy_j, self.time_s))


def _new_event_file(directory: str | PathLike[str]) -> Path:
    from strategies._ledger._tensorboard import event_file_name, file_header

    Path(directory).mkdir(parents=True, exist_ok=True)
    path = Path(directory) / event_file_name()
    path.write_bytes(file_header())
    return path


def last_account(ledger: Ledger) -> RoundAccount:
    return ledger._accounts[-1]
