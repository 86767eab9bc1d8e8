"""What all models, and all fits and posteriors, share: saving, reporting and showing."""

import abc
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stbayes.errors import quietly


class Model:
    """A model is wholly described by the arguments that it was built from."""

    _arguments: dict[str, Any]
    _warnings: list[str]  # those that building it gave

    def _with(self, **changes: Any) -> Any:
        return type(self)(**{**self._arguments, **changes})

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (type(self), self._arguments)


def rebuild(kind: Any, arguments: Mapping[str, Any]) -> Any:
    with quietly():
        return kind(**arguments)


class Result(abc.ABC):
    model: Any
    method: str

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result with its data as one NetCDF file, which `stb.load` opens."""
        from stbayes.output.saving import save

        save(self, Path(path))

    def report(self, folder: str | os.PathLike[str], totals: Any = None) -> Path:
        """Write report.html, whose path it returns, totals.csv, predictions.csv and result.nc.

        `totals` are those to report, if not the default ones.
        """
        from stbayes.output.report import write_report

        return write_report(self, Path(folder), totals)

    @abc.abstractmethod
    def summary(self) -> str:
        """The model, its estimates and its notes, as text."""

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        summary: Any = self.summary()
        return summary._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickled as they are, JAX's float64 arrays would come back as float32.
        return self._restore, (self.model, self._state())

    @abc.abstractmethod
    def _state(self) -> dict[str, Any]:
        """All that fitting or sampling found, as plain values and NumPy arrays."""

    @classmethod
    @abc.abstractmethod
    def _restore(cls, model: Any, state: Mapping[str, Any]) -> Any:
        """The result that has this state, without fitting."""
