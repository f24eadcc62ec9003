"""One part of a separable problem, or a template for many."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp

from scpdecomp.errors import ModelError
from scpdecomp.marks.total import Total
from scpdecomp.problems.problem import checked_parts
from scpdecomp.problems.scenarios import Scenarios
from scpdecomp.subproblem.describe import describe


class Block:
    """An objective and constraints on some variables. With `data`, a template with one copy for each row.

    Parameters
    ----------
    objective : cvxpy.Minimize or cvxpy.Maximize
        The block's term of the objective.
    constraints : list of cvxpy.Constraint, optional
        Its own constraints.
    data : dict or Scenarios, optional
        ``{parameter: array}`` with one row for each copy. Each copy has its own variables.
    shared : list of Variable, optional
        Variables that have one value for all copies. So has any variable that is in several blocks.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] | None = (),
        data: Mapping[cp.Parameter, Any] | Scenarios | None = None,
        shared: Iterable[cp.Variable] | None = (),
    ) -> None:
        self._objective = objective
        self._constraints = checked_parts(objective, constraints)
        if not isinstance(data, Mapping | Scenarios | None):
            raise ModelError("data must be a dict {parameter: one row for each copy} or scp.Scenarios.")
        self._data = data
        self._shared = [shared] if isinstance(shared, cp.Variable) else list(shared or ())
        parts = [objective, *self._constraints]
        self._variables = {variable.id: variable for part in parts for variable in part.variables()}
        for variable in self._shared:
            if getattr(variable, "id", None) not in self._variables:
                raise ModelError(f"{variable} is in shared, but is not a variable of this block.")

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        """The objective of one copy."""
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A copy of the list of constraints."""
        return list(self._constraints)

    def sum(self, expr: Any) -> cp.Expression:
        """Return an expression added over the copies, for use in a coupling constraint.

        Parameters
        ----------
        expr : Expression
            Affine in the block's variables. It may contain the parameters of `data`.
        """
        expr = cp.Expression.cast_to_const(expr)
        if not expr.is_affine():
            raise ModelError(f"The coupling term {describe(expr)} is not affine. Give it a variable in the block.")
        for variable in expr.variables():
            if variable.id not in self._variables:
                raise ModelError(f"The sum of {describe(expr)} uses {variable.name()}, which is not in this block.")
        return expr if self._data is None else Total(self, expr, f"sum({describe(expr)})")
