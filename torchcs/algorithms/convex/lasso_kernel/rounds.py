"""The Lasso by an active set, one signal at a time. Importing this module imports Numba.

A coefficient's penalty is linear between its *knots*, which are 0 and its bounds. An inactive coefficient rests on a
knot. An active one moves between two, so the objective is quadratic in the active set S. With g = Aᵀ(y − Ax) − l2·x,
each round does this:

1. Find the inactive coefficients whose g lies outside the penalty's subdifferential.
2. Add the worst of them to S, many at once, and extend the Cholesky factor L of S's Gram matrix.
3. Take the Newton step on S. Where a coefficient meets a knot on the way, drop it there and go on without it.

It is the method of Lawson and Hanson (Solving Least Squares Problems, 1974, ch. 23) and of Osborne, Presnell and
Turlach (On the LASSO and its dual, J. Comput. Graph. Stat., 2000), which add one column in a round.

A's columns have unit norm here, and x and the penalties are scaled to match.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from torchcs.algorithms.convex.lasso_kernel.algebra import (
    Array,
    copy,
    delete_row,
    dot,
    length,
    routine,
    solve_lower,
    solve_lower_row,
    solve_upper,
    subtract_rows,
)
from torchcs.core.compiled.simd import LANES, at_least, first_lane, gather, largest, load, maximum, splat, store, where

EPSILON = 2.0**-52
ROUNDING = 256 * EPSILON  # the error allowed in g, as a share of ‖y‖
SPARE = 1e3  # the same error over ‖y − Ax‖, in units of that, leaves room for an ill-conditioned S
# These two were the fastest on Gaussian matrices, blurs and dictionaries together. Time depends little on them.
SHARE = 0.45  # of the worst violation, which makes a candidate
KEEP = 0.6  # of that, which a candidate must still have after others have entered
CANDIDATES = 4 * LANES
DEPENDENT = 1e-8  # a squared distance from the span of S, below which half of its digits are lost
REFINEMENTS = 6  # each gains several digits, or none will
LAM_ROUNDING = 32  # the error of max|Aᵀy| as a user computes it, in units of the precision
COARSEST = 1e-4  # the share of ‖y‖ by which rounding x to the user's precision may move Ax

# The attempts, of which nearly every signal needs only the first. L comes from the Gram matrix; or from A; or from A
# with a ridge at its rounding level, for a least-squares problem that is singular to working precision.
FAST, CAREFUL, DAMPED = range(3)

stage: Any = numba.njit(inline="always")  # for large functions with one caller, which LLVM would optimise twice
whole: Any = np.intp  # Numba would compile a function once more for a literal integer


class Work(NamedTuple):
    """One signal's problem and the state of its solution."""

    columns: Array  # (n, m)
    gram: Array  # (n, n), or empty: products with A then stand in for it
    y: Array
    correlation: Array  # Aᵀy, if there is a Gram matrix
    boxed: bool  # whether some knot is not 0
    stopped: Array  # its one entry is set at Ctrl-C

    # For each coefficient
    threshold: Array
    lower: Array
    upper: Array
    ridge: Array
    x: Array
    gradient: Array  # g
    left: Array  # the subdifferential is [left, right]; for an active coefficient these are −∞ and ∞
    right: Array
    violation: Array
    support: Array  # the indices of the non-zeros ...
    values: Array  # ... and their values

    # For each place in S
    active: Array
    slope: Array  # of the penalty, between the knots `floor` and `ceiling`
    floor: Array
    ceiling: Array
    factor: Array  # L
    reduced: Array  # L⁻¹(g − slope), which is zero after a full Newton step
    step: Array
    block: Array  # (places, LANES): the rows that candidates would add to L

    candidates: Array  # the indices of those that may enter S
    lanes: Array  # room for one vector
    residual: Array  # y − Ax
    remainder: Array  # the part of a column outside the span of S


@routine
def rest(w: Work, j: int) -> None:
    """Note the penalty's slopes on both sides of the knot where coefficient j lies."""
    x, threshold = w.x[j], w.threshold[j]
    w.right[j] = np.inf if x >= w.upper[j] else threshold if x >= 0 else -threshold
    w.left[j] = -np.inf if x <= w.lower[j] else -threshold if x <= 0 else threshold


@routine
def list_support(w: Work, size: int) -> int:
    """Fill ``support`` and ``values``, and return their number."""
    count = 0
    for i in range(len(w.columns) if w.boxed else size):
        j = i if w.boxed else w.active[i]
        w.support[count], w.values[count] = j, w.x[j]
        count += w.x[j] != 0
    return count


@routine
def update_residual(w: Work, size: int) -> None:
    """Compute y − Ax afresh."""
    copy(w.residual, w.y)
    subtract_rows(w.residual, w.columns, w.support, w.values, list_support(w, size))


@stage
def update_gradient(w: Work, size: int) -> float:
    """Compute g afresh, and return ‖x‖₁."""
    count = list_support(w, size)
    if len(w.gram):
        for i in range(count, min(count + 3, len(w.values))):
            w.support[i], w.values[i] = 0, 0.0  # whole passes of four rows are sooner than a remainder
        copy(w.gradient, w.correlation)
        subtract_rows(w.gradient, w.gram, w.support, w.values, count + -count % 4)
    else:
        update_residual(w, size)
        for j in range(len(w.columns)):
            w.gradient[j] = dot(w.columns[j], w.residual)
    mass = 0.0
    for i in range(count):
        w.gradient[w.support[i]] -= w.ridge[w.support[i]] * w.values[i]
        mass += abs(w.values[i])
    return mass


@routine
def violations_from(w: Work, start: int) -> Any:
    """Note how far each g in one vector lies outside its subdifferential."""
    g = load(w.gradient, start)
    violations = maximum(g - load(w.right, start), load(w.left, start) - g)
    store(w.violation, start, violations)
    return violations


@routine
def worst_violation(w: Work) -> float:
    """Note all violations, and return the largest, or 0."""
    worst = splat(0.0)
    for start in range(0, len(w.x), LANES):
        worst = maximum(worst, violations_from(w, start))
    return largest(worst)


@routine
def choose_candidates(w: Work, least: float) -> int:
    """List the largest violations from ``least`` up, and return their number. More than one vector's are sorted.

    Neighbours are often alike, as in a blur, so each vector of coefficients gives only its worst.
    """
    found = 0
    for start in range(0, len(w.x), LANES):
        w.support[found] = start
        found += at_least(load(w.violation, start), least) != 0
    for i in range(found):
        violations = maximum(load(w.violation, w.support[i]), 0.0)  # NaN would mark no lane
        worst, place = largest(violations), min(i, CANDIDATES)
        while found > LANES and place and w.values[place - 1] < worst:
            w.candidates[place], w.values[place] = w.candidates[place - 1], w.values[place - 1]
            place -= 1
        w.candidates[place], w.values[place] = w.support[i] + first_lane(at_least(violations, worst)), worst
    for i in range(LANES):
        w.candidates[min(found, CANDIDATES) + i] = w.candidates[0]  # spare lanes must be safe to read
    return min(found, CANDIDATES)


@routine
def gram_entries(w: Work, j: int, first: int, running: int) -> Any:
    """The products of column j with the candidates from ``first`` on, in the lanes that ``running`` marks."""
    if len(w.gram):
        return gather(w.gram[j], w.candidates, first)
    while running:
        lane = first_lane(running)
        running &= running - 1
        w.lanes[lane] = dot(w.columns[j], w.columns[w.candidates[first + lane]])
    return load(w.lanes, 0)


@routine
def in_lane(w: Work, vector: Any, lane: int) -> float:
    """``vector[lane]``."""
    store(w.lanes, 0, vector)
    return w.lanes[lane]


@stage
def orthogonalise(w: Work, j: int, size: int) -> float:
    """Correct the row that column j adds to L against A, and return its pivot.

    The Gram matrix squares the conditioning. These corrected seminormal equations do not (Björck, Stability analysis of
    the method of seminormal equations for linear least squares problems, Linear Algebra Appl., 1987).
    """
    row, coefficients = w.factor[size], w.values
    copy(w.remainder, w.columns[j])
    for i in range(size):
        row[i] = coefficients[i] = 0.0
    for _ in range(3):
        for i in range(size):
            w.step[i] = dot(w.columns[w.active[i]], w.remainder) - w.ridge[w.active[i]] * coefficients[i]
        solve_lower(w.factor, w.step, size)
        for i in range(size):
            row[i] += w.step[i]
        solve_upper(w.factor, w.step, w.step, size)
        subtract_rows(w.remainder, w.columns, w.active, w.step, size)
        for i in range(size):
            coefficients[i] += w.step[i]
    pivot = dot(w.remainder, w.remainder) + w.ridge[j]
    for i in range(size):
        pivot += w.ridge[w.active[i]] * coefficients[i] ** 2
    return pivot


@routine
def activate(w: Work, j: int, place: int) -> None:
    """Put coefficient j into S, on the side of its knot to which g points."""
    slope = w.right[j] if w.gradient[j] > w.right[j] else w.left[j]
    w.active[place], w.slope[place] = j, slope
    w.floor[place] = max(w.lower[j], -np.inf if slope <= 0 else 0.0)
    w.ceiling[place] = min(w.upper[j], np.inf if slope >= 0 else 0.0)
    w.left[j], w.right[j] = -np.inf, np.inf


@stage
def add_columns(w: Work, size: int, least: float, allowance: float, careful: bool) -> int:
    """Add the candidates that still violate after those before them have entered. Returns the new size of S."""
    before, candidates = size, choose_candidates(w, least)
    for i in range(0, size, LANES):
        store(w.reduced, i, splat(0.0))
    for first in range(0, candidates, LANES):
        # Each lane follows one candidate: its violation after the Newton step on S, and its squared distance from S.
        running, done = (1 << min(LANES, candidates - first)) - 1, 0
        violations, pivots = gather(w.violation, w.candidates, first), 1.0 + gather(w.ridge, w.candidates, first)
        rising = at_least(gather(w.gradient, w.candidates, first), gather(w.right, w.candidates, first))
        signs = where(rising, 1.0, -1.0)
        while running:
            for i in range(done, size):
                row = solve_lower_row(w.factor, w.block, i, gram_entries(w, w.active[i], first, running))
                violations -= signs * w.reduced[i] * row
                pivots -= row * row
            done = size
            if size > before:
                running &= at_least(violations, max(allowance, KEEP * least)) & at_least(pivots, DEPENDENT)
                if not running:
                    break
            violations = where(running, maximum(violations, 0.0), 0.0)
            lane = first_lane(at_least(violations, largest(violations)))
            running &= ~(1 << lane)
            j, pivot = w.candidates[first + lane], in_lane(w, pivots, lane)
            if size == len(w.factor):
                return size
            if careful:
                pivot = max(orthogonalise(w, j, size), EPSILON**2)
            else:
                pivot = max(pivot, EPSILON)
                for i in range(size):
                    w.factor[size, i] = w.block[i, lane]
            w.factor[size, size] = 1 / math.sqrt(pivot)
            w.reduced[size] = in_lane(w, signs * violations, lane) * w.factor[size, size]
            activate(w, j, size)
            size += 1
            # A column in the span of S has a pivot at rounding level. The step then follows the direction that
            # leaves Ax unchanged until another column drops out, which exchanges the two.
            if careful or pivot < DEPENDENT:
                return size
    return size


@routine
def descend(w: Work, size: int, with_residual: bool) -> tuple[int, float]:
    """Go to the minimum over S, dropping what meets a knot. Returns the size of S and the ℓ1 length of the way."""
    way = 0.0
    while True:
        solve_upper(w.factor, w.reduced, w.step, size)
        share, blocked = 1.0, whole(-1)
        for i in range(size):
            x, move = w.x[w.active[i]], share * w.step[i]
            if min(w.ceiling[i] - x - move, x - w.floor[i] + move) < 0:  # one branch, which is seldom taken
                share, blocked = abs(((w.ceiling[i] if move > 0 else w.floor[i]) - x) / w.step[i]), i
        knot = w.ceiling[blocked] if w.step[blocked] > 0 else w.floor[blocked]
        for i in range(size):
            w.step[i] *= share
            w.reduced[i] *= 1 - share
            w.x[w.active[i]] = min(max(w.x[w.active[i]] + w.step[i], w.floor[i]), w.ceiling[i])
            way += abs(w.step[i])
        if with_residual:
            subtract_rows(w.residual, w.columns, w.active, w.step, size)
        if blocked < 0:
            return size, way
        w.x[w.active[blocked]] = knot
        rest(w, w.active[blocked])
        delete_row(w.factor, w.reduced, blocked, size)
        size -= 1
        for i in range(blocked, size):
            w.active[i], w.slope[i] = w.active[i + 1], w.slope[i + 1]
            w.floor[i], w.ceiling[i] = w.floor[i + 1], w.ceiling[i + 1]


@routine
def exact_gradient(w: Work, j: int) -> float:
    """Entry j of g, from A and the residual."""
    return dot(w.columns[j], w.residual) - w.ridge[j] * w.x[j]


@routine
def rounding_of_g(w: Work, scale: float) -> float:
    """The error allowed in g. With no penalty to measure it against, it follows the residual, unless that is rounding.

    One heavy row can make up nearly all of ‖y‖, and would otherwise hide any misfit of the others.
    """
    for j in range(len(w.columns)):
        if w.threshold[j] * math.sqrt(ROUNDING) > ROUNDING * scale and w.threshold[j] < np.inf:
            return ROUNDING * scale
    misfit = length(w.residual)
    return ROUNDING * (scale if misfit <= ROUNDING * scale else min(scale, SPARE * misfit))


@stage
def check(w: Work, size: int, mass: float, scale: float) -> tuple[int, float, float, float]:
    """Refine x, and test the optimality conditions against A itself.

    The residual follows the refinement's steps and is not computed again. So the rounding of Ax counts as a tiny
    change of y, and g is accurate however large x is.

    Returns:
        The size of S, the worst violation in it, the worst outside it, and the violation that rounding accounts for.
    """
    update_residual(w, size)
    error_bound = (len(w.y) + len(w.x)) * EPSILON * (scale + mass)  # for `update_gradient`
    for refinement in range(REFINEMENTS + 1):
        drift = 0.0
        for i in range(size):
            w.gradient[w.active[i]] = exact_gradient(w, w.active[i])
            w.reduced[i] = w.gradient[w.active[i]] - w.slope[i]
            drift = max(drift, abs(w.reduced[i]))
        allowance = rounding_of_g(w, scale)
        if drift <= allowance / 4 or refinement == REFINEMENTS:
            break
        solve_lower(w.factor, w.reduced, size)
        size, way = descend(w, size, np.True_)
        error_bound += way
    worst = 0.0
    for start in range(0, len(w.x), LANES):
        marks = at_least(violations_from(w, start), -error_bound)
        if marks:
            while marks:
                j = start + first_lane(marks)
                marks &= marks - 1
                w.gradient[j] = exact_gradient(w, j)
            worst = max(worst, largest(violations_from(w, start)))
    return size, drift if math.isfinite(error_bound) else np.inf, worst, allowance


@routine
def begin(w: Work) -> None:
    """Put x at the minimum of the penalty, and `rest` every coefficient there."""
    for j in range(0, len(w.x), LANES):
        lower, upper, threshold = load(w.lower, j), load(w.upper, j), load(w.threshold, j)
        x = where(at_least(upper, 0.0), maximum(lower, 0.0), upper)
        store(w.x, j, x)
        store(w.right, j, where(at_least(x, upper), np.inf, where(at_least(x, 0.0), threshold, 0.0 - threshold)))
        store(w.left, j, where(at_least(lower, x), -np.inf, where(at_least(0.0, x), 0.0 - threshold, threshold)))


@routine
def resume(w: Work) -> int:
    """Move from `begin` to the warm start in ``violation``, less its dependent columns, and return the size of S."""
    size = whole(0)
    for j in range(len(w.columns)):
        x = min(max(w.violation[j], w.lower[j]), w.upper[j])
        if x == w.x[j] or w.threshold[j] == np.inf or size == len(w.factor):
            continue
        if x != 0 and w.lower[j] < x < w.upper[j]:
            for i in range(size):
                w.step[i] = w.gram[j, w.active[i]] if len(w.gram) else dot(w.columns[j], w.columns[w.active[i]])
            solve_lower(w.factor, w.step, size)
            pivot = dot(w.columns[j], w.columns[j]) + w.ridge[j]
            for i in range(size):
                w.factor[size, i] = w.step[i]
                pivot -= w.step[i] ** 2
            if not pivot > DEPENDENT:
                continue
            w.factor[size, size], w.x[j] = 1 / math.sqrt(pivot), x
            rest(w, j)
            activate(w, j, size)
            size += 1
        else:
            w.x[j] = x
            rest(w, j)
    update_residual(w, size)
    for i in range(size):
        w.reduced[i] = exact_gradient(w, w.active[i]) - w.slope[i]
    solve_lower(w.factor, w.reduced, size)
    return descend(w, size, np.False_)[0]


@routine
def nearly_optimal(w: Work, allowance: float, share: float) -> bool:
    """Whether no violation exceeds the allowance by more than this share of its threshold."""
    for j in range(len(w.columns)):
        if w.violation[j] > allowance and w.violation[j] > share * w.threshold[j]:
            return False
    return True


@stage
def minimise(w: Work, max_rounds: int, precision: float, attempt: int, warm: bool) -> tuple[int, int, float]:
    """One attempt, from the minimum of the penalty or a warm start. ``precision`` is that of the user's dtype.

    Returns:
        The size of S, the rounds, and the worst violation beyond rounding, over ‖y‖.
    """
    begin(w)
    size, rounds = resume(w) if warm else whole(0), whole(0)
    scale, way = length(w.y), 1.0
    checking = careful = attempt != FAST
    while True:
        mass = update_gradient(w, size)
        worst, drift = worst_violation(w), 0.0
        for i in range(size):
            drift = max(drift, abs(w.gradient[w.active[i]] - w.slope[i]))
        if rounds == 0 and not warm:
            scale += mass
        allowance = ROUNDING * scale
        # The Gram matrix has told all that it can once the violations are no larger than its errors.
        checking = checking or worst <= max(allowance, drift)
        if checking:
            size, drift, worst, allowance = check(w, size, mass, scale)
            if drift == np.inf or (attempt != DAMPED and precision * mass > COARSEST * scale):
                return size, rounds, np.inf
            if max(worst, drift) <= allowance:
                return size, rounds, 0.0
        # At the start of a path the answer is 0, also where the user's max|Aᵀy| was rounded down.
        slack = LAM_ROUNDING * precision
        if rounds == size == 0 and worst <= slack * scale and nearly_optimal(w, allowance, slack):
            return size, rounds, 0.0
        if rounds == max_rounds or w.stopped[0] or way == 0 or (checking and drift > allowance):
            return size, rounds, max(worst, drift) / scale
        size = add_columns(w, size, max(SHARE * worst, allowance), allowance, careful)
        size, way = descend(w, size, np.False_)
        rounds += 1
