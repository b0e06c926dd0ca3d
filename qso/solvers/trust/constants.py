"""The constants of the trust-region method. The step numbers are those of docs/methods.md.

Lengths are in radii unless they say otherwise, and n is the number of free variables. The values were
tuned on the problems of docs/benchmarks.md; each comment says what its constant is for.
"""

MOST_VARIABLES = 100  # the cost of a fit grows with their fourth power
TINY = 1e-300  # keeps a divisor above 0
FURTHEST = 1e9  # scales: a search that has gone this far from its start is running away

# Step 1, the initial design.
FIRST_ATTEMPTS = 3  # points at least in a round, while none has succeeded
SPANNING_REACH, SPANNING_SPREAD = 3, 0.05  # stored points this near, and this well spread, replace the design
DESIGN_LENGTHS = (0.2, 2.0)  # of the random points that fill a batch

# Step 2, the models.
PATH_REACH, NOISY_REACH = 30.0, 6.0  # points further out add more bias than data, most of all under noise
PATH_ROWS, PATH_ROWS_EACH = 140, 4  # the most rows, or so many for each variable: a fit costs their cube
NOISY_ROWS, NOISY_ROWS_EACH = 250, 8  # the same under noise, which more rows average out
NOISY_NEAR = 1.5  # within this, a longer path counts for more than a shorter distance
RECENCY = 1e-9  # breaks ties in favour of later rows
SEPARATE_OUTPUTS, SEPARATE_ENTRIES = 8, 420  # beyond these, outputs share their variances, to save time
PATH_PASSES, NOISY_PASSES = 2, 4  # updates of the variances; few do, as each fit goes on from the last
DIFFERENCE = 1e-6  # relative step for the derivatives of the objective and constraints
DIFFERENCE_IN_SCALES, LONGEST_DIFFERENCE = 1e-7, 0.1  # in a tiny region, round-off would swamp that step
MANY_OUTPUTS = 200  # up to this, a difference for each output costs less than the fit does
SKETCH = 8  # beyond it, so many random directions give the length of a gradient to within about a quarter

# Step 3, the subproblem.
PATH_APPROACH, NOISY_APPROACH = 0.7, 0.6  # of the way to a bound, where many simulators blow up
AT_A_BOUND = 0.03  # nearer than this, a step may go all the way
FAILURE_REACH = 3.0  # failures within this distance cut the region off
MOST_FAILURES, MOST_SUCCESSES, HULL_WEIGHT = 100, 200, 100  # keep the search for that plane small and exact
ELASTIC = 300.0  # the price of missing a constraint, where the objective's slope is 1
FAR_INFEASIBLE = 100  # a miss beyond this is taken out of the elastic variable, to keep it well scaled
UNDEFINED = 10  # a point where the model is undefined looks worse by this many changes over the region
SQP_OPTIONS = {"maxiter": 30, "ftol": 1e-7}  # a step need not be exact
PENALTY_MARGIN, LEAST_PENALTY = 2, 0.1  # over the multipliers, and of the objective's change
NO_SLOPE = 1e-9  # of a miss: a constraint that changes less gives no direction
CAUTION = 2.0  # standard errors by which a noisy constraint is kept inside its limit

# Step 4, the kind of round.
ROUGH_CHANGE, ROUGH_ERROR = 0.1, 0.5  # a path is rough above these shares of the model's change and error
FEWEST_TO_JUDGE, DIAGNOSIS_REACH = 8, 2.0  # points, and within which distance, for R², W² and skewness
CLOSE_FIT, SIGNIFICANCE, SKEWED = 0.999, 0.01, 1.0  # the thesis's tests, set to shrink only on clear evidence
NOISE_TEST_STEPS = (1e-7, 2e-7)  # so short that only noise shows; two, as the centre may be on a jump
NOISE_SHARE, NOISE_TEST_BACKOFF = 1e-3, 3  # of the roughness, to count as noise; growth of the wait to retest
UNCERTAIN = 0.2  # a model whose coefficients' error is above this share of its change needs better points

# Step 5, the points of a round.
SHORT_STEP, ROUND_OFF = 0.1, 1e-14  # a shorter step must beat its own error, and any step this share of |f|
OTHER_LENGTHS, POINTS_PER_STEP = (2.0, 0.5, 4.0, 1.4, 0.25, 0.7, 2.8), 4  # further steps of a batch
DISTINCT_STEP = 0.1  # of the first step's length: a further step must differ by this much
CANDIDATE_LENGTHS, GEOMETRY_SPREAD = (0.7, 1.0), 0.4  # geometry points lie near the edge, or round the step
CANDIDATE_NOISE = 1e-3  # of the largest variance, so that choosing points stays well conditioned
IMPROVEMENT_LENGTHS, IMPROVEMENT_CANDIDATES = (0.1, 2.0), 25  # among which expected improvement chooses
ALONG_THE_STEP, NOT_THE_CENTRE = (0.5, 1, 2), 0.01  # further candidates, and the least length of any
LEAST_Z_SCORE = -30  # below it, the expected improvement underflows

# Step 6, the radius.
SUCCESSFUL, VERY_SUCCESSFUL = 0.1, 0.7  # actual over predicted decrease: the classical η₁ and η₂
GROWTH, LEAST_FACTOR, MOST_FACTOR = 2, 0.5, 4.0  # after a success the radius follows the step's length
SHRINK, SHRINK_FLOOR = 0.5, 0.2  # after a failure; a sure model shrinks further, to its step's length
ON_THE_EDGE, JUMP_ERRORS = 0.9, 8  # a step this long that is wrong by so many errors has crossed a jump
BISECTIONS, SAME_SLOPE = 3.0, 0.3  # failures allowed in finding the jump, and the slope's tolerance before it
ROUGH_LENGTH, ROUGH_PACE, ROUGH_DECAY = 0.6, 0.3, 0.97  # on a rough path the radius follows the chosen points
STALL_EACH, STALL_BASE = 3, 8  # points without progress, for each variable and in all, that end a descent
RESHAPE, NOISY_RESHAPE, RESHAPE_POINTS = 0.1, 0.15, 3  # rates at which the axes adapt; a batch counts thrice
MOST_STRETCH, LONGEST_AXIS, FORGETTING = 100, 1e3, 0.05  # keep the ellipsoid from collapsing

# Step 7, ending and restarting.
POLISH_RADIUS, POLISH_GAIN = 0.03, 0.003  # between kinks a path is smooth; go on for this share of the gain
RESTART_RADII, RESTART_GROWTH, RESTART_DOUBLINGS = (0.3, 2.0), 1.2, 10  # fruitless restarts look ever further
RESTART_DISTANCE, NEW_OPTIMUM = 2, 1e3  # of a restart away from the best; tolerances that make a point new
OPTIMISM, LOSING_RADIUS, LOST_RADIUS = 5, 0.1, 1e-3  # a restart so far behind, so late, is given up

# Step 8, averaging under noise.
FIRST_RADIUS, FIRST_GRID, FIRST_POINTS = 0.06, 0.3, 6  # end the first descent, on one replication
LEAST_NOISY_RADIUS, GROWING_SCALE = 0.4, 4  # of the first radius; beyond so many scales, the scales grow too
ROUNDS_AVERAGED = 8  # a round is this many times shorter than the effort that it adds to
NOISE_LIMITED, EFFORT_DECAY = 0.3, 0.8  # effort counts if noise is this share of the model's error; it fades
EVIDENCE, LEAST_NOISY_STEP = 1.5, 0.3  # standard errors that a move must gain; it is cut no shorter than this
KNOWN_POINTS, FURTHEST_MOVE = 150, 6.0  # among which, and how far, a clearly better one becomes the centre
EXPLORATION_LENGTHS = (1.0, 4.0)  # of the point that looks beyond a plateau
RACE_ERRORS, RACE_ROUNDS, RETREAT = 2.5, 3, 0.3  # an earlier centre that wins so clearly takes over
AFTER_FAILURE = 0.7  # the radius's factor when the centre fails
INFEASIBLE_RADIUS, WIDEN, WIDEST = 0.2, 1.5, 100  # scales: so small a region with nothing feasible widens
CLEAR_GAIN, NOISY_GROWTH = 2, 1.3  # a long step that gains so many errors widens the region
BLANK_ROUNDS = 3  # so does a round that sees no difference, and for so many rounds it does not shrink
NOISY_SHRINK, FAR_ABOVE_NOISE = 0.75, 5  # when the model's error exceeds the noise; by this ratio, halve
SURE, VERY_SURE = 5, 30  # or when its change is so many errors; more if its own error is small
UNRESOLVED, UNRESOLVED_GROWTH = 2, 1.2  # grow when its change is within so many errors
MINOR = 0.5  # a part of the error below this share of another does not decide
PROGRESS_ERRORS, PROGRESS_ROUNDS = 3, 3  # gains of so many errors, so often in a row, mean it has not settled
PROGRESS_SHARE = 1e-3  # unless they are below this share of the gain so far

# Whole variables.
RELAXED_SHARE, RELAXED_SHARE_IF_MIXED = 0.8, 0.55  # of the budget, for treating them as continuous
RELAXED_TOLERANCE, RELAXED_RESTARTS = 0.2, 2  # whole steps; finer work is left to the neighbours
NEIGHBOUR_SHARE = 0.15  # of the budget, for comparing neighbours under noise
TUNING_RADIUS, NEIGHBOUR_TOLERANCE = 0.25, 0.01  # they start near their best, and a ranking needs little

# The gap of an answer.
NEAR = 0.5  # scales: the gap is what could be gained within this distance
DRAWS, DRAWS_TO_CHOOSE = 19, 3  # the largest of 19 is exceeded 1 time in 20; a few pick the best region
INFLATION = 1.3  # of the errors, as the answer and the variances were both chosen to suit the same data
GAP_RADIUS_RATIO, LEAST_GAP_RADIUS = 6, 1e-5  # between the regions that are tried, and scales
GAP_REACH, SPARE_POINTS = 2, 3  # within which a region needs points, and how many more than n
ELSEWHERE, SPREAD_QUANTILE = 0.05, 0.9  # scales from the answer; a few blown-up values do not count
