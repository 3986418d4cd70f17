"""What an experiment is given, and what it returns."""

import dataclasses
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from jaxcs import sweep

Size = Literal["tiny", "quick", "paper"]
Value = TypeVar("Value")

CONFIGS = Path(__file__).parent.parent / "configs"
# Every tiny sweep has this one shape, so that they share their compiled solvers.
TINY = {"n": 32, "m": 16, "k": [1, 2, 16]}
_TRIALS = {"tiny": 4, "quick": 10}
_SIZES = ("n", "m", "delta", "k", "rho")


def read_config(name: str) -> dict[str, Any]:
    """The table in configs/`name`.toml."""
    return tomllib.loads((CONFIGS / f"{name}.toml").read_text())


class Outcome(NamedTuple):
    """A figure and the numbers in it."""

    figure: Figure
    table: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class Run:
    """How large the experiments are, and where their finished work is kept.

    Attributes:
        folder: For the figures, their tables and the work behind them.
        size: "tiny" shrinks the problems; "quick" runs a few trials on some of the papers' sizes.
        trials: In place of the size's own number of trials.
    """

    folder: Path
    size: Size
    trials: int | None = None

    def pick(self, *, tiny: Value, quick: Value, paper: Value) -> Value:
        """The value for this size."""
        return {"tiny": tiny, "quick": quick, "paper": paper}[self.size]

    def count(self, paper: int) -> int:
        """The trials to run where the paper runs so many."""
        return self.trials or _TRIALS.get(self.size, paper)

    def sweep(
        self,
        name: str,
        *,
        tiny: Mapping[str, Any] | None = None,
        quick: Mapping[str, Any] | None = None,
        solvers: Any = (),
    ) -> sweep.Results:
        """Run what is missing of configs/`name`.toml. `tiny` and `quick` amend its [problem]."""
        config = read_config(name)
        if self.size == "tiny":
            kept = {key: v for key, v in config["problem"].items() if key not in _SIZES}
            config |= {"problem": kept | TINY | dict(tiny or {}), "dtype": "float32"}
            config.pop("axis", None)
        elif self.size == "quick":
            config["problem"] |= quick or {}
        config["trials"] = self.count(config["trials"])
        return sweep.run(config, self.folder / "work" / name, solvers=solvers, report=False)

    def once(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A table that no sweep can describe: computed the first time, and read after that."""
        path = self.folder / "work" / f"{name}.csv"
        if not path.exists():
            table, unfinished = compute(), path.with_suffix(".part")
            path.parent.mkdir(parents=True, exist_ok=True)
            table.to_csv(unfinished, index=False)
            unfinished.replace(path)
        return pd.read_csv(path)
