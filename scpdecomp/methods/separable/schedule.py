"""When a first-order method checks its iterate. A check solves the blocks again, so checks become rarer with time."""

# The first iteration that looks for a certificate of infeasibility. Before it, the multipliers point nowhere yet.
FIRST_INFEASIBILITY_CHECK = 16
# The fewest iterations between two checks of the duality gap.
_LEAST_WAIT = 4
# Later the wait is the iterations so far divided by this, which bounds how far a run overshoots.
_WAIT_DIVISOR = 16


def next_gap_check(iterations: int) -> int:
    """Return the first iteration that may check the duality gap, after a check in this one."""
    return iterations + max(_LEAST_WAIT, iterations // _WAIT_DIVISOR)


def next_infeasibility_check(iterations: int) -> int:
    """Return the first iteration that may look for a certificate of infeasibility, after a look in this one."""
    return 2 * iterations
