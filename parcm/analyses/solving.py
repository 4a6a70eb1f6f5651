"""The solve of any stationary problem, as a task of the adaptive loop. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

from parcm.analyses.answer import Answer
from parcm.analyses.linear import Linear, Solved
from parcm.analyses.newton import Newton
from parcm.analyses.reactions import reactions_of
from parcm.assembly.loads import FunctionLoad
from parcm.problem.corners.enrichment import add_singular_loads
from parcm.problem.loads import function_loads
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import carried

Method: TypeAlias = Linear | Newton


def method_for(posed: Posed, guess: Sequence[Piecewise] | None = None) -> Method:
    return Linear(posed) if posed.form.definite else Newton(posed, guess)


class Solving:
    """Each solve starts from the one before."""

    def __init__(
        self,
        method: Method,
        guess: Sequence[Piecewise] | None = None,
        loads: Sequence[FunctionLoad] = (),
        *,
        reactions: bool = False,
        release: bool = False,
    ) -> None:
        """The `method` serves its own problem. With `release`, no solver is kept while the error is estimated."""
        self._method = method
        self._guess, self._loads, self._reactions, self._release = guess, loads, reactions, release

    def __call__(self, posed: Posed) -> Answer:
        method = self._method if posed is self._method.posed else method_for(posed, self._guess)
        loads = [replace(load, u=carried(load.u, posed.mesh)) for load in self._loads]
        further = function_loads(posed, loads)
        if further is not None:
            add_singular_loads(posed, loads, further)
        if isinstance(method, Linear) and method.enrichment is not None:
            solved = method.solve_enriched(self._guess, further, loads)
        else:
            free, statistics = method.solve(self._guess, further)
            solved = Solved(free, further, posed.parts(posed.product.field(free)), statistics)
        answer = Answer(posed.snapshot(), [solved.parts], solved.statistics, loads=loads)
        if self._reactions:
            with report.phase("solve"):
                answer.reactions = reactions_of(method.jacobian.residual, solved.free, solved.further)
        if self._release:
            method.release()
        self._guess = solved.parts
        return answer
