"""A statement as one CVXPY problem in natural units, with every copy of a template and every scenario written out."""

import cvxpy as cp
import numpy as np

from .units import Row

CLARABEL_ACCURACY = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}


def substitute(node, replacements):
    """Copy an expression or a constraint, with the nodes whose `id()` is in `replacements` replaced."""
    if id(node) in replacements:
        return replacements[id(node)]
    args = [substitute(arg, replacements) for arg in node.args]
    if all(new is old for new, old in zip(args, node.args)):
        return node
    if isinstance(node, cp.Constraint):
        return type(node)(*args)
    return node.copy(args)


class ExtensiveForm:
    """The objective and the rows of the whole problem."""

    def __init__(self, statement):
        self._statement = statement
        self._copies = {}
        self.sense = type(statement.parts[0].objective)
        self.objective = cp.Constant(0)
        self.rows = []

        replacements = {part: self._replacements(part) for part in statement.parts}
        for part in statement.parts:
            weights = np.ones(part.copies) if part.weights is None else part.weights
            for weight, copy in zip(weights, replacements[part]):
                self.objective += weight * substitute(part.objective.expr, copy)
                self.rows += [Row(substitute(row.natural, copy), row.factor) for row in part.rows]

        totals = {}
        for total in statement.totals:
            totals[id(total.symbol)] = sum(substitute(total.summand, copy) for copy in replacements[total.part])
        self.rows += [Row(substitute(row.natural, totals), row.factor) for row in statement.coupling]

    def assign(self, values):
        """Give every variable its value. `values` has a leading axis for a variable with copies."""
        for variable, value in values.items():
            if variable in self._copies:
                for copy, row in zip(self._copies[variable], value, strict=True):
                    copy.save_value(np.asarray(row))
            else:
                variable.save_value(value)

    def optimum(self):
        """Solve a convex or mixed-integer linear problem with CVXPY alone."""
        problem = cp.Problem(self.sense(self.objective), [row.natural for row in self.rows])
        if problem.is_lp():
            # CVXPY multiplies infinite bounds by zero when it propagates them.
            with np.errstate(invalid="ignore"):
                problem.solve(cp.HIGHS, mip_rel_gap=0)
        else:
            problem.solve(cp.CLARABEL, **CLARABEL_ACCURACY)
        if problem.status != cp.OPTIMAL:
            raise RuntimeError(f"The reference solve ended with the status {problem.status}.")
        return float(problem.value)

    def _replacements(self, part):
        """For each copy of a part, its data and its own variables."""
        if not part.data:
            return [{}]
        elsewhere = [other.variables() for other in self._statement.parts if other is not part]
        private = part.variables().difference(part.shared, *elsewhere)
        for variable in private:
            self._copies[variable] = [cp.Variable(variable.shape, **variable.attributes) for _ in range(part.copies)]

        replacements = []
        for index in range(part.copies):
            data = {id(parameter): cp.Constant(np.array(rows[index], float)) for parameter, rows in part.data.items()}
            replacements.append(data | {id(variable): self._copies[variable][index] for variable in private})
        return replacements
