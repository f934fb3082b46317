"""Warns of a run of heat conduction whose temperatures or properties make no physical sense."""

from collections.abc import Iterator

import numpy as np

from core.analyses.table_watch import TableWatch, telling_states
from core.discrete.problem import Problem
from core.discrete.records import Block
from core.expressions import Expression, Tables
from core.models.thermal import COLDEST_LIKELY, Thermal
from core.packing import Resumable

_SAMPLES = 101  # over a law's temperatures. The first and last are left out, since a run undershoots a little


class ThermalWatch(Resumable):
    """`reached` has the least and the greatest value of each temperature input, and of `T` in each law."""

    saved = ("reached", "coldest_output")

    def __init__(
        self, problem: Problem, thermal: Thermal | None, tables: Tables, table_watch: TableWatch
    ) -> None:
        self._problem, self._thermal, self._tables, self._table_watch = problem, thermal, tables, table_watch
        self._laws = [(law, Expression(law.text, tables)) for law in thermal.laws] if thermal else []
        self._varying = [(law, own.lookups) for law, own in self._laws if "T" in own.names]
        self.reached: dict[str, tuple[float, float]] = {}
        self.coldest_output = np.inf

    def add(self, block: Block) -> None:
        if not self._thermal:
            return
        problem = self._problem
        self.coldest_output = min(self.coldest_output, float(block.outputs.min()))
        inputs = problem.inputs.window(block.first, len(block))
        for name, index in self._thermal.inputs.items():
            self._note(name, inputs[:, index].min(), inputs[:, index].max())
        for _, state in telling_states(block) if self._varying else ():
            for law, _ in self._varying:
                self._note(law.path, (own := state[law.rows]).min(), own.max())
        # A law that was tabulated for its integral no longer calls the user's tables in the model.
        for law, lookups in self._varying:
            self._table_watch.note_all(lookups, {**problem.parameters, "T": np.array(self.reached[law.path])})

    def warnings(self) -> Iterator[str]:
        if self._thermal and self._thermal.is_in_kelvin:
            yield from self._of_temperatures(self._thermal)
        for law, expression in self._laws:
            if "T" in expression.names and law.path not in self.reached:
                continue
            temperatures = np.linspace(*self.reached.get(law.path, (0, 0)), _SAMPLES)[1:-1]
            with np.errstate(all="ignore"):
                values = expression({**self._problem.parameters, "T": temperatures}) + 0 * temperatures
            if not law.allows(values).all():
                worst = values.argmax() if values.max() > law.most else values.argmin()
                where, cure = (
                    (f" at {temperatures[worst]:.4g} K", "Give a law that holds there.")
                    if "T" in expression.names
                    else ("", "Check the parameters.")
                )
                yield f"In this run, {law.path} is {values[worst]:.4g}{where}, and not {law.allowed}. {cure}"

    def _of_temperatures(self, thermal: Thermal) -> Iterator[str]:
        problem = self._problem
        given = {
            f"the input {name!r}": self.reached[name][0] for name in thermal.inputs if name in self.reached
        }
        for path, text in thermal.melting_points.items():
            given[path] = float(Expression(text, self._tables)(problem.parameters))
        if isinstance(start := problem.spec.initial_state, int | float | list):
            given["problem.initial_state"] = np.min(start)
        if cold := [f"{name} is {value:.4g} K" for name, value in given.items() if value < COLDEST_LIKELY]:
            yield (
                f"At its coldest, {' and '.join(cold)}, which is probably meant as Celsius. The model's "
                "temperatures are in kelvin: add 273.15."
            )
        elif self.coldest_output < 0:
            yield (
                f"An output falls to {self.coldest_output:.4g} K, which is below absolute zero. Check the "
                "sources' signs and sizes, or refine the mesh where the temperature changes suddenly."
            )

    def _note(self, name: str, low: float, high: float) -> None:
        least, greatest = self.reached.get(name, (np.inf, -np.inf))
        self.reached[name] = min(least, float(low)), max(greatest, float(high))
