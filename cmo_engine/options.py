"""The numeric options of the rewrites, the method `auto` and the certificate, each with its reason or its source.

Those without a source were set by trials on CUTEst and on random problems. None is part of the public interface.
"""

import numpy as np

from cmo_engine.arrays import constant

# Shared.
NEGLIGIBLE = 1e-9  # a share of a quantity that is far above its rounding and far below any tolerance
EXACT = 1e-12  # a share that some thousands of roundings can add up to
TINY = 1e-100  # as good as 0, while its roots and its square are still finite and not 0
ARRAY_TINY = constant(TINY)  # the same, for arithmetic on short arrays

# The certificate: residuals.
ACTIVE = 1e-4  # of a value's slope: with a multiplier, an end this near is taken to hold it
TOUCHING = 1e-7  # of a value's slope: the point lies on an end this near
ZERO_SHARE = 1e-13  # of its unit: a variable this small is 0 to rounding
STIFF_SPRING = 1e10  # the scaled curvature that stands in for an infinite one
ROUND_OFF = 1e3  # rounding errors: a change of the Lagrangian within this many is not felt
# Of a row's tolerance or scale: what terms that cancel may excuse, or a huge x would excuse anything.
MOST_EXCUSED = 1e-4
USUAL_TERMS = 1e6  # times their row's unit: terms up to this size may round as they will
MOST_CANCELLATION = 1e3  # terms count up to this many times ∇f, so that huge multipliers prove nothing
LEAST_EFFECT = 1e-7  # of a variable's effect: the gap that counts as closed at an objective of 0

# The certificate: one more Newton step.
# Inertia corrections, tried in turn; the first is just above the Hessian's rounding error.
NEWTON_CORRECTIONS = (1e-13, 1e-10, 1e-7, 1e-4)
LEAST_REGULARIZATION = 1e-12  # a δ that lets rows depend on each other, and changes no digit that counts
FINER_REGULARIZATIONS = (1e-18, 1e-24)  # for rows that depend on each other nearly, but not quite
LEAST_ROW_NORM = constant(1e-150)  # a row with less has no gradient; its square must stay finite
LEAST_OWN_SHARE = constant(1e-8)  # of a variable's scale: the least that an inertia correction counts for
CANCELLED = constant(NEGLIGIBLE)  # of a step: what is left of a variable after it is 0
NOTHING = 1e-30  # of a variable's unit: 0, even where no rounding explains it
NOISE_MARGIN = 300.0  # the noise is one draw, which falls far short for a few among thousands of variables
FLAT = constant(1e-3)  # of a variable's size: rounding that can move it this far shows a flat direction
GROWING = 1.05  # of a multiplier, in one step: none exists at the solution
NOTICEABLE_STEP = 1e-2  # of a variable's size or of the objective: a change that no rounding or tolerance explains

# The certificate: ways down, and plateaus.
CLEAR_CURVATURE = 1e-8  # the least eigenvalue of the equilibrated Hessian; with less, higher derivatives may decide
SINGULAR = 1e-11  # that eigenvalue, where a Newton step keeps under five digits
VANISHED = 1e-4  # a slope or a curvature this far below the usual one says nothing
AHEAD = 10.0  # Newton steps: a curvature that fades as fast as the slope, as that of x³, has changed its sign by there
# In the variables' sizes; a probe goes on for as long as the objective does not rise.
PROBE_LENGTHS = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e2, 1e3, 1e5, 1e7, 1e9)
NEARBY = 0.1  # in the variables' sizes: where a second look is taken
BESIDE = 1e-3  # in the variables' sizes: close enough for Newton's model to hold
FIRST_PROBE_CORRECTION = 1e-3  # the first guess of the most negative eigenvalue's size
DIRECTIONS = 3  # in general position; a way down that all three miss is very narrow
MOST_ROUNDS = 4  # of a repair that gains less each time
MOST_PROBE_CORRECTIONS = 8  # Newton steps that bring a probe back to the active rows
MOST_SAMPLE_CORRECTIONS = 40  # the same where a slope vanishes, and each only halves the error
SCAN = 10.0 ** np.arange(-3.0, 6.1, 1 / 3)  # in a variable's size: the steps by which a plateau is scanned
# Of variables that have no effect together; 18 decades are past all rounding.
MULTIPLES = 10.0 ** np.arange(-18.0, 18.1)
BISECTIONS = 12  # towards the bottom of a well between two points of the scan
MOST_SINGLY = 12  # variables or kinks that are tried one at a time; more are only tried together

# Running off. Distances are in sizes of the start.
WELL_OUT = 10.0  # a variable nearer than this is never named as running off
FAR_OUT = 1e3  # steps that lead on from here are counted
LOST = 1e4  # this far along a valley that falls for ever, its slope is lost in rounding
FAR = 1e5  # beyond this, a violation may only seem to have stopped falling
HORIZON = 1e20  # a point beyond it has run away, as for IPOPT's diverging_iterates_tol
DEPTH = 1e100  # and so has one this many times below the start's objective
FARTHER_STILL = (1e3, 1e10, 1e30)  # times the way so far: where an unbounded objective must not have turned up
OUTWARD = 1.001  # of the farthest distance so far: a step that leads farther out
MOST_DEPARTURES = 70  # such steps; it lets a variable that doubles each step reach the horizon
MOST_IDLE_DEPARTURES = 15  # those that have nothing left to gain
EXACT_FIT = 1e4  # rounding errors: an objective this near its floor can be no lower anywhere

# Units.
OBJECTIVE_SLOPE = 10.0  # in the scaled problem; above the first barrier weight, so that the objective leads
ROW_SLOPE = 5.0  # likewise
OUT_OF_REACH = 1e3  # times its slope: a row that is violated by this much shows that some start is far too small
FAR_BELOW = 1e-2  # a start, a slope or a step that is two decades below another is not of its kind
STEEPEST_ROW = 50.0  # times its constant: the most that counts as a row's slope
LEAST_CONSTANT = 1e-6  # of a row's slope: a smaller constant is a margin or a trace, and no scale
TINY_PLACEHOLDER = constant(1e-20)  # people write less for "just above 0"
HUGE_PLACEHOLDER = constant(1e20)  # and more for "no bound"
EXPLODED = 1e12  # times the slope at the start: a slope nearby that is a pole's or an exponential's
STALE_SCALING = 1e6  # times the size that a variable has come to: the certificate then takes new units
STALE_ERROR = 1e-20  # a scaled error this small, short of a solution, shows that the scales no longer fit
STALE_DECADES = 3  # between an unsettled variable and its unit: the steps then take new units
DECADES_OFF = 1  # between a start and the size that the problem's numbers suggest, for a restart there

# The barrier. "WB" is Wächter and Biegler (2006), the paper on IPOPT.
BARRIER_SLACK = 30.0  # barrier weights: an error within this lets the weight fall (κ_ε of WB)
LEAST_BARRIER_WEIGHT = 1e-25  # low enough for trace amounts
MOST_BARRIER_WEIGHT = 1.0  # a tenth of the objective's slope
STEEPEST_FALL = 1e-3  # of the weight at once, with few bounds
FALL_A_BOUND = 2e-5  # less with many, as some are then always far from their centre
TENFOLD = 0.1  # the usual step of whatever falls by decades: the weight, δ, and the error between finishes
BLOCKED = 0.1  # of a step: if the bounds leave less, it is blocked
FEW_CHANGES, SHARE_OF_CHANGES = 2, 0.1  # of its active set: a warm start whose first step makes more is far off
MOST_SETBACKS = 3  # steps that are blocked or fail to close in, before another way is tried
MANY = 50  # bounds or rows; with more, the barrier weight and δ start lower
DUAL_SPREAD = 1e10  # how far a bound's dual may stray from weight/gap (κ_Σ of WB)
DAMPING = 0.1  # a variable with one bound and no other concern rests 1/this units from it (WB, section 3.7)

# The gains. δ = 1/(kp + ki·dt) is the dual regularization.
HAS_FALLEN = 0.9  # of the recent violations: enough of a fall for the integrator to move
AT_REST = 0.1  # of the violation: an inner error below this has come to rest; δ is kept below this share too
REGULARIZATION_FLOOR = 1e-20  # far below what rounding lets any row feel
UNFORCED_REGULARIZATION = 1e-10  # the least δ, unless a row resists
NOISY_REGULARIZATION = 1e-8  # below this δ, rounding in dependent rows can turn the sign of a pivot
MOST_FUTILE_STIFFENINGS = 6  # tenfold falls of δ that do not halve the violation: the constraints may clash
LARGEST_FIRST_MULTIPLIER = 1e3  # λ_max of WB
USUAL_MULTIPLIER = 100.0  # s_max of WB: multipliers above this mostly cancel each other

# The inertia correction 1/dt, after algorithm IC of WB.
FIRST_CORRECTION = 1e-4  # δ_w⁰ there
LARGEST_CORRECTION = 1e30  # δ_w^max
FIRST_CORRECTION_GROWTH = 10.0  # κ̄_w⁺
CORRECTION_GROWTH = 4.0  # κ_w⁺
CORRECTION_DECAY = 3.0  # 1/κ_w⁻
PROPORTIONAL_FROM = constant(10.0)  # a larger variable is let move in proportion to its size
LONGEST_DT = 1e6  # what a Newton step counts as in the trajectory's time
HARD_CUT = 0.3  # of the step: after a deeper cut, dt is shortened
MOST_RETRIES = 6  # of a step, each with a dt a hundred times shorter

# The line search.
ARMIJO = 1e-4  # of the predicted fall (Nocedal and Wright, section 3.1)
ARMIJO_IN_FUNNEL = 0.1  # more, as the violation may rise
FUNNEL_NARROWING = 0.9  # of the violation that is allowed, at each use (after Gould and Toint, 2010)
MOST_CUTS = 30  # they leave 1e-17 of the step
MOST_CORRECTIONS = 5  # of second order (WB, section 2.4)
MOST_ACCELERATIONS = 3  # geodesic ones (Transtrum and Sethna, 2012)
LONGEST_STEP = 10.0  # in the variables' sizes
STILL_FALLING = 0.6  # of the linear prediction; a parabola gains half of it, so more shows that the curvature fades
GAUSS_NEWTON_FALL = 0.8  # of a sum of squares: leaving less keeps Gauss–Newton's matrix (Fletcher and Xu, 1987)

# Predictor-corrector steps (Mehrotra, 1992).
CONVEX_REGULARIZATION = 1e-9  # 1/dt and δ: enough for a factorization without pivoting
LEAST_CONVEX_REGULARIZATION = 1e-14  # the same, near the end: just above rounding
TO_THE_BOUNDARY = 0.995  # of the way to the nearest bound
START_DEPTH = 1.5  # the first point is this many times as far inside as its step ended outside
MOST_OF_A_BOX = 0.3  # but no farther than this
HALF = 0.5  # of a step or a distance: what counts as real progress
HIGHEST_RISE = 30.0  # of the barrier weight, above its first
LEAST_SHARE = 1e-2  # what a predicted step leaves of the barrier weight, of a dual, and of itself

# The finish. Errors are scaled.
WATCHED_ERROR = 0.1  # below this, each step's guess of the active set is noted
LAST_FINISH_ERROR = 1e-2  # when the steps end, a finish is worth a try below this error, and restoration above it
FINISH_ERROR = 1e-3  # where a finish is first tried
FINISH_ERROR_WITHOUT_BARRIER = 1e-6  # the steps are then Newton's already, and cheaper
FINISH_ERROR_IF_COSTLY = 1e-7  # on a wrong active set, a large finish pivots, at the cost of many steps
NOISE = 1e-8  # an error below this that does not fall is probably rounding
ROUNDED_ERROR = 1e-10  # and one below this surely is
QUICK_FALL = 0.05  # of the error or the step: Newton's method is converging by itself
SLOW_FALL = 0.95  # of the distance: what still counts as closing in, when close or at a steady rate
SLOWEST_SERIES = 0.97  # of one step to the last, where they are summed as a geometric series
CLOSE = 1e-4  # in the variables' sizes: only traces and degenerate zeros are left to settle
SPARE_SETBACKS = 2  # finishing steps that may fail to close in, when close or as a last try
MOST_FINISHING_STEPS = 60  # halving the distance each time, they reach rounding

# Patience, in steps.
MOST_STEPS = 3000  # of one attempt, as for IPOPT's max_iter
PATIENCE = 100  # steps without progress. With 30, the restoration of a large problem gave up while it still gained
PATIENCE_AT_NOISE = 40  # without progress, where rounding may be all that is left
PATIENCE_AT_A_KINK = 20  # the remedy for kinks does better than further steps
LEAST_PATIENCE = 5  # once an acceptable point is at hand, or before a large finish

# Remedies and restarts.
MOST_EXITS = 6  # from a plateau; each is a solve
MOST_SADDLES = 5  # of the violation, that restoration leaves
MOST_NESTED_DOMAINS = 6  # each round of solving for the domains may uncover a function further out
SAME_VIOLATION = 1e-4  # relative: two starts have ended at the same least violation
MOST_CROSSINGS = 200  # of kinks, each of which is a solve
AT_AN_EDGE = 1e-5  # of its size: a variable this near the zero of its root is tried there
SMALL_SYSTEM = 10**3  # entries: a search for smaller multipliers costs nothing
LARGEST_SYSTEM = 10**6  # and is still affordable

# Linear programs.
SMALL_LINEAR_PROGRAM = 200  # variables and rows: our own steps take a few milliseconds, and leave a trajectory
MOST_SIMPLEX_ROWS = 10**4  # beyond these, a few factorizations are quicker than a step for each row
MOST_SIMPLEX_WORK = 4e6  # rows times the longest column; at 1.6e9, a fit of absolute deviations took 40 times longer
SIMPLEX_TOLERANCE = 1e-10  # HiGHS's, on the scaled problem
SIMPLEX_NOISE = 1e-14  # of the largest scaled value or multiplier: what is left of a 0
SIMPLEX_RANGE = 1e14  # of a scaled number: HiGHS refuses entries from 1e15 on
BACKWARD_ERROR = 1e-9  # of each number of the problem, at a vertex
CLEAR_CLASH = 1e-5  # of its terms; a smaller one is left to the tolerances of the least violation

# Rewrites.
HIGH_POWER = 16  # a lower one leaves the range of floats only where its base is extreme too
NEARLY_PARALLEL = 1e-3  # the sine between columns of data: the Hessian then loses six digits
PARALLEL = 1e-14  # the same, where only rounding tells them apart
MOST_CENTRED = 100  # columns; their triangle is dense
WIDE_TOTALS = 40  # terms in a running total, on average: with more, each total is a variable
LONG_SUM = 200  # terms: a function of more makes the Hessian too dense
OPEN_END = 1e-6  # how far short of a step an answer stops: well above what HiGHS's tolerance allows
WIDEST_OPEN_END = 10.0  # times that share of its threshold, where a wide range would hide less from HiGHS
CLEAR_OF_A_STEP = 1e-10  # of its terms: how far an argument is kept from a closed end, where rounding crosses that
IDLE_ROOM = 1e-3  # of its range: what a row that is switched off leaves over
NO_LIMIT = 2.0**400  # stands for ∞ as a binary's coefficient; its square is still finite
DATA_ROUNDING = 16  # times ε: that of numbers written with 15 digits
EXACT_UP_TO = 2.0**53  # whole numbers in floating point
WORTH_SHRINKING = 100.0  # times the need of a big M; HiGHS does the rest, and the user's round numbers stay
BIG_M = 1e4  # times the rest of its row: beside a larger coefficient, the steps cannot see that rest

# Meshes.
WORST_MESH_ERROR = 1e-3  # with more, a mesh's solution does not count as one of the continuous problem
