"""Newton's method, damped by the natural monotonicity test.

A trial point is good if the correction that the same Jacobian gives there is smaller than the one
that led to it. That does not depend on how the equations are scaled (Deuflhard, Newton Methods for
Nonlinear Problems, Springer, 2004, section 3.3). An iterative linear solver stops early, by the
second forcing term of Eisenstat and Walker (SIAM J. Sci. Comput. 17, 1996).

Damping cannot lead past a place where the Jacobian is singular. From there the iteration takes a
detour by Picard's method, which heads for a stable solution whatever the residual does on the way.
"""

import math
from contextlib import suppress

from fem_cli.arrays import Array, dot, largest
from fem_cli.errors import Inadmissible
from fem_cli.nonlinear.failure import Cause, Failure
from fem_cli.nonlinear.inner import InnerFailure
from fem_cli.nonlinear.iteration import NonlinearIteration, checked_residual
from fem_cli.problem.inadmissible import NegativeCoefficient, OutOfRange

_LOOSEST_SOLVE = 1e-2  # the relative residual of a linear solve far from the solution
_TEST_SOLVE = 0.1  # that of a correction whose size alone matters
# A step is given up when it is both this small a part of the correction, and of the solution.
_LEAST_DAMPING, _LEAST_STEP = 1e-4, 1e-6
_MOST_TRIALS = 60
# Far up a power or an exponential, each full step leaves from 1/4 to 1/e of the residual.
_CRAWL = 0.2
_LONGEST_STEP = 64.0  # times the correction
_CREEP, _CREEP_STEPS = 0.2, 4  # so many steps in a row below this damping call for a detour
_DETOURS, _DETOUR_SWEEPS = 3, 60
_DETOUR_DONE = 0.1  # when Picard's correction has fallen to this fraction of its largest


class Newton(NonlinearIteration):
    name = "Newton"
    singular = "the Jacobian is singular"
    _damping = 1.0
    _error_left = math.inf
    _reduction_so_far = 1.0  # of the residual, by the latest step
    _slow_steps = 0  # full steps in a row that gained little
    _short_steps = 0  # heavily damped steps in a row
    _jacobian_error = math.inf  # about how far the prepared one is from that at the iterate
    _detours = 0
    _asked = 0.0  # the reduction that was asked of the latest linear solve

    def improve(self) -> float:
        if self._short_steps == _CREEP_STEPS:
            with suppress(Inadmissible):
                if self._made_a_detour(must_gain=True):
                    return math.inf
        try:
            return self._newton_step()
        except InnerFailure as error:
            if not error.is_singular or not self._made_a_detour():
                raise
        except Failure:
            if not self._made_a_detour():
                raise
        return math.inf

    def _reduction(self) -> float:
        """What a linear solve must achieve: to keep up with Newton, but not pass the tolerance."""
        quadratic = 0.1 * self._reduction_so_far**2
        sufficient = 0.1 * self.settings.tolerance / self._error_left
        return min(max(quadratic, sufficient), _LOOSEST_SOLVE)

    def _newton_step(self) -> float:
        self._asked = self._reduction()
        # The last Jacobian serves again if it errs less than the linear solver may.
        if self.inner.is_direct or self._jacobian_error > self._asked:
            self.inner.release()
            self.prepare(self.system.operator(self.values))
        self._jacobian_error = math.inf
        step = self.correction(self.residual, self._asked)
        self.gauge.adjust(self.values, self.values + step)
        size = self.gauge(step)
        if size <= self.settings.tolerance:
            self.accept(self.values + step, checked_residual(self.system, self.values + step))
            return 0.0
        damping, obstacle = min(1.0, 10 * self._damping), None
        for _ in range(_MOST_TRIALS):
            trial = self.values + damping * step
            try:
                residual = self.residual_at(trial)
            except Inadmissible as error:
                damping, obstacle = damping / 4, (type(error), str(error), damping)
            else:
                following = self._following_correction(step, residual)
                contraction = self.gauge(following) / size
                if contraction > 0.5 and self.is_at_rounding(size):
                    return 0.0
                lowers_the_residual = self._left_of(residual) <= 1 - damping / 2
                if contraction < 1 - damping / 4 or lowers_the_residual:
                    return self._take(step, damping, residual, following)
                # The deviation from the linear model estimates the curvature, and so the best step.
                deviation = self.gauge(following - (1 - damping) * step)
                best = size * damping**2 / (2 * deviation)
                # That is far too cautious at a kink or up an exponential, so it has a lower bound.
                damping = min(max(best, damping / 3), damping / 2)
            is_negligible = damping * largest(step) <= _LEAST_STEP * largest(self.values)
            if damping < _LEAST_DAMPING and is_negligible:
                break
        if obstacle:
            kind, message, met_at = obstacle
            if met_at <= 20 * damping:  # even the short steps lead there
                raise kind(message)
        residual_left = self.result.relative_residuals[-1]
        message = f"it stagnates at a relative residual of {residual_left:.3g}"
        raise Failure(message, Cause.STAGNATION)

    def _left_of(self, residual: Array) -> float:
        """The size of a residual, as a fraction of the current one."""
        return self.weighted_norm(residual) / (self.weighted_norm(self.residual) or math.inf)

    def _following_correction(self, step: Array, residual: Array) -> Array:
        """The correction that the same Jacobian gives for the residual at a trial point."""
        has_one_scale = len(self.system.equations.assemblers) == 1
        if not self.inner.is_direct and has_one_scale and (left := self._left_of(residual)) <= 0.5:
            # Its size is all that matters here, and an iterative solve would double the work.
            return step * left
        return self.correction(residual, _TEST_SOLVE)

    def _take(self, step: Array, damping: float, residual: Array, following: Array) -> float:
        self._damping = damping
        self._reduction_so_far = self._left_of(residual)
        is_slow = damping == 1 and self._reduction_so_far > _CRAWL
        self._slow_steps = self._slow_steps + 1 if is_slow else 0
        self._short_steps = self._short_steps + 1 if damping < _CREEP else 0
        if self._slow_steps > 1:
            damping, residual = self._lengthened(step, residual)
        self.accept(self.values + damping * step, residual, damping)
        self.gauge.adjust(self.values)
        self._error_left = self.gauge(following) * max(damping, 1.0)
        if damping == 1:
            self._jacobian_error = 2 * self._reduction_so_far
        is_done = self._error_left <= self.settings.tolerance
        if is_done and not self.inner.is_direct:
            # The last solve stopped at what suffices, so its residual tells nothing of the order.
            self.result.floor = self._asked * self.result.residuals[-2]
        elif is_done and damping <= 1:
            self.result.values = self.values + following  # it is paid for, and gains digits
        return self._error_left

    def _lengthened(self, step: Array, residual: Array) -> tuple[float, Array]:
        """Double a full step for as long as that halves the residual, and does not overshoot."""
        length = 1.0
        while length < _LONGEST_STEP:
            try:
                further = self.residual_at(self.values + 2 * length * step)
            except Inadmissible:
                break
            overshoots = dot(self.weighted(further), self.weighted(self.residual)) < 0
            if overshoots or self._left_of(further) > self._left_of(residual) / 2:
                break
            length, residual = 2 * length, further
        return length, residual

    def _made_a_detour(self, must_gain: bool = False) -> bool:
        """Sweep by Picard's method until that contracts. All the sweeps count as one step.

        With `must_gain`, the detour is dropped unless it lowers the residual.

        Raises:
            Inadmissible: If the sweeps press against a limit of the formulas. That limit then
                tells more than Newton's own failure does.
        """
        if self._detours == _DETOURS or not self.system.equations.can_be_frozen:
            return False
        values, residual = self.values, self.residual
        self._jacobian_error = math.inf
        relaxation = 1.0
        largest_step = previous = None
        for _ in range(_DETOUR_SWEEPS):
            try:
                self.prepare(self.system.operator(values, frozen=True))
                step = self.correction(residual, _LOOSEST_SOLVE)
                self.gauge.adjust(values, values + step)
                if largest_step is None or self.gauge(step) > self.gauge(largest_step):
                    largest_step = step
                elif self.gauge(step) <= _DETOUR_DONE * self.gauge(largest_step):
                    if must_gain and self._left_of(residual) >= 1:
                        break
                    self.accept(values, residual)
                    self._start_afresh()
                    return True
                if previous is not None:
                    swings = dot(self.gauge.relative(step), self.gauge.relative(previous)) < 0
                    relaxation = relaxation / 2 if swings else min(1.0, 1.2 * relaxation)
                values, residual = self._admissible_part(values, relaxation * step)
                previous = step
            except (NegativeCoefficient, OutOfRange):
                raise
            except (Inadmissible, InnerFailure):
                break
        return False

    def _start_afresh(self) -> None:
        """Forget what the steps before a detour have shown."""
        self._detours += 1
        self._damping = self._reduction_so_far = 1.0
        self._slow_steps = self._short_steps = 0
        self._error_left = math.inf

    def _admissible_part(self, values: Array, step: Array) -> tuple[Array, Array]:
        """The end of a step that is shortened as the formulas need, and the residual there."""
        fraction = 1.0
        while True:
            try:
                trial = values + fraction * step
                return trial, self.residual_at(trial, values)
            except (NegativeCoefficient, OutOfRange):
                fraction /= 4
                if fraction < _LEAST_DAMPING:
                    raise
