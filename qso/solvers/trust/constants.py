"""The constants of the trust-region method. The step numbers are those of docs/methods.md.

Lengths are in radii unless they say otherwise, and n is the number of free variables. The values were
tuned on the problems that docs/benchmarks.md names for that; each comment says what its constant is for.
"""

MOST_VARIABLES = 100  # the cost of a fit grows with their fourth power
TINY = 1e-300  # keeps a divisor above 0
FURTHEST = 1e9  # scales: a search that has gone this far from its start is running away

# Step 1, the initial design.
RADIUS = 0.5  # scales: the first, unless the options give another
LEAST_ROUNDS = 4  # the first path is so short that the budget pays for this many designs
FIRST_ATTEMPTS = 3  # points at least in a round, while none has succeeded
SPANNING_REACH, SPANNING_SPREAD = 3, 0.05  # stored points this near, and this well spread, replace the design
CALIBRATION_DESIGN = 0.75  # shorter first steps, since the slopes of many residuals give the curvature too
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
PATH_APPROACH, NOISY_APPROACH = 0.7, 0.85  # of the way to a bound, where many simulators blow up
AT_A_BOUND = 0.03  # nearer than this, a step may go all the way
FAILURE_REACH = 3.0  # failures within this distance cut the region off
MOST_FAILURES, MOST_SUCCESSES, HULL_WEIGHT = 100, 200, 100  # keep the search for that plane small and exact
ELASTIC = 300.0  # the price of missing a constraint, where the objective's slope is 1
FAR_INFEASIBLE = 100  # a miss beyond this is taken out of the elastic variable, to keep it well scaled
UNDEFINED = 10  # a point where the model is undefined looks worse by this many changes over the region
SQP_OPTIONS = {"maxiter": 30, "ftol": 1e-7}  # a step need not be exact
STALLED = 1e-3  # a slope of the Lagrangian that SLSQP does not leave on a smooth problem
KINK_PROBE, KINK_BLUR = 1e-3, 10  # the step over which that slope should hardly change; differences' steps
KINK_CHANGE = 0.5  # a kink changes that slope by more than this share, and at less than it afterwards
KINK_SEQUEL = 0.1  # of that step: where the slope goes on changing as fast, it is only a narrow valley
PENALTY_MARGIN, LEAST_PENALTY = 2, 0.1  # over the multipliers, and of the objective's change
NO_SLOPE = 1e-9  # of a miss: a constraint that changes less gives no direction

# Step 4, the kind of round.
ROUGH_CHANGE, ROUGH_ERROR = 0.1, 0.5  # a path is rough above these shares of the model's change and error
FEWEST_TO_JUDGE, DIAGNOSIS_REACH = 8, 2.0  # points, and within which distance, for R², W² and skewness
CLOSE_FIT = 0.999  # the R² at which a quadratic is accepted, as in the thesis
ROUGH_POINTS = 3  # times n + 1, in rough rounds without progress: a smooth function seldom takes more
ROUGH_PROGRESS = 1e-6  # of the gain so far: a rough round that adds less has made no progress
NOISE_TEST_STEPS = (1e-7, 2e-7)  # so short that only noise shows; two, as the centre may be on a jump
NOISE_SHARE = 1e-3  # of the roughness, to count as noise
GRADIENT_FAILURES = 4  # rounds in a row: the radius is then a sixteenth, so a kink or noise is to blame
UNCERTAIN = 0.2  # a model whose coefficients' error is above this share of its change needs better points

# Step 5, the points of a round.
SHORT_STEP, ROUND_OFF = 0.1, 1e-14  # a shorter step must beat its own error, and any step this share of |f|
OTHER_LENGTHS, POINTS_PER_STEP = (2.0, 0.5, 4.0, 1.4, 0.25, 0.7, 2.8), 4  # further steps of a batch
DISTINCT_STEP = 0.1  # of the first step's length: a further step must differ by this much
CANDIDATE_LENGTHS, GEOMETRY_SPREAD = (0.7, 1.0), 0.4  # geometry points lie near the edge, or round the step
CANDIDATE_NOISE = 1e-3  # of the largest variance, so that choosing points stays well conditioned
IMPROVEMENT_LENGTHS, IMPROVEMENT_CANDIDATES = (0.1, 2.0), 25  # among which expected improvement chooses
ALONG_THE_STEP, NOT_THE_CENTRE = (0.5, 1, 2), 0.01  # further candidates, and the least length of any
MOST_PENDING, PENDING_REACH = 128, 3.0  # the latest pending points, and the near ones, count in choosing more

# Step 6, the radius.
SUCCESSFUL, VERY_SUCCESSFUL = 0.1, 0.7  # actual over predicted decrease: the classical η₁ and η₂
GROWTH, LEAST_FACTOR, MOST_FACTOR = 2, 0.5, 4.0  # after a success the radius follows the step's length
SHRINK, SHRINK_FLOOR = 0.5, 0.2  # after a failure; a sure model shrinks further, to its step's length
ON_THE_EDGE, JUMP_ERRORS = 0.9, 8  # a step this long that is wrong by so many errors has crossed a jump
BISECTIONS, SAME_SLOPE = 3.0, 0.3  # failures allowed in finding the jump, and the slope's tolerance before it
ROUGH_LENGTH, ROUGH_PACE, ROUGH_DECAY = 0.6, 0.3, 0.97  # on a rough path the radius follows the chosen points
STRAIGHT = 0.1  # steps of a batch whose gains keep their slope so closely show a jump where they fall
RESHAPE, RESHAPE_POINTS = 0.1, 3  # the rate at which the axes adapt; a batch counts thrice
MOST_STRETCH, LONGEST_AXIS, FORGETTING = 100, 1e3, 0.05  # keep the ellipsoid from collapsing

# Step 7, ending and restarting.
POLISH_RADIUS = 0.03  # of the radius before it: between kinks a path is smooth
PATIENCE, WORTHWHILE = 8, 0.003  # so many times n + 1 points must add this share to the gain so far
RESTART_RADII, RESTART_GROWTH, RESTART_DOUBLINGS = (0.3, 2.0), 1.2, 10  # fruitless restarts look ever further
RESTART_DISTANCE, NEW_OPTIMUM = 2, 1e3  # of a restart away from the best; tolerances that make a point new
OPTIMISM, LOSING_RADIUS, LOST_RADIUS = 5, 0.1, 1e-3  # a restart so far behind, so late, is given up

# Step 8, Bayesian optimisation. Its lengths are in units of the rows' typical distance from the centre.
FIRST_RADIUS, FIRST_GRID, FIRST_POINTS = 0.06, 0.3, 2  # end the first descent, on one replication
GROWING_SCALE = 4  # beyond so many scales from the start, the scales grow too
GLOBAL_VARIABLES = 4  # with more, the first region is a part of the box, which few points cannot cover
NO_BOUND = 10  # scales: a bound further off than this says nothing of where to look
# 8a, the surrogates.
ROWS_BASE, ROWS_PER = 80, 25  # the most rows, and more for each variable, up to NOISY_ROWS
ROW_REACH, FEWEST_ROWS = 1.5, 5  # radii within which rows count; but at least so many times n + 2
SEPARATE_SURROGATES = 20  # beyond this, outputs share their parameters and have no warp, to save time
FIRST_PASSES, PASSES = 6, 1  # updates of the parameters; one will do, as each fit goes on from the last
USUAL_ERRORS, REGIONAL = 2, 0.3  # the usual failure rate is the least such bound; a region is so far above it
# 8b, ratings.
NOISY_STEP = 0.5  # the subproblem's radius, within which data abound
RISK = 0.16  # that some active constraint is missed, however slightly; a smaller one costs objective
MOST_MARGIN = 0.6  # of the median slack of the rows that meet a constraint
STRICTNESS, LEAST_LIMIT_ERROR = 2, 0.02  # on the penalty for entering a margin; of a constraint's change
EVIDENCE = 0.25  # standard errors that a move must gain; more would leave the answer behind the data
OPTIMISM_OF_ERRORS = 1.8  # fitted parameters understate the errors, which would end exploration early
OPTIMISM_IF_CONSTRAINED = 1.35  # less, as distant points are then seldom feasible
RELIABLE, AVOIDANCE = 0.85, 2  # an answer's least reliability; its power in the worth of sampling a point
# 8c, candidates.
STEP_SHARES, KNOWN_POINTS = (0, 1, 0.5, 0.2), 20  # points along the step; rows of each kind that are rated
TRUSTED, TRUSTED_ROOM = 0.3, 0.5  # the answer is so near a row, and keeps this share of its room to any bound
POOL, PARENTS, MOVE_LENGTHS = 150, 5, (0.03, 1.5)  # rivals round the best; more have not found better ones
AT_BOUNDS = 1.5  # a far rival's variables are each at a bound with a chance drawn from 0 to this
TIED_POINTS = 8  # of each kind, where a linear equality makes rounding slow
# 8d, the points of a round.
SCATTER = 2  # times n + 1 random points, so that the first fit sees more than the start's basin
LEAST_GROUP, GROUP_EACH = 2, 0.5  # points, and for each variable, that are put on a sample path together
ROWS_PER_POINT = 15  # a round adds this fraction to the rows, since a smaller one changes the fit too little
PATH_SPARE, PATHS_TO_JUDGE = 2, 10  # a path takes n + 2 points, and more once so many show how paths differ
NEW_PATH = 1.2  # favours a new path, whose first point pays only later
TARGETS, EXTRAS, SAME_POINT = 40, 30, 1e-6  # rivals that count; other points that may be picked; radii
LENGTHEN = 1.7  # so that the rows of a fit hold four fifths of the simulations
# 8e, the radius.
OUTER, CONTRAST = 0.8, 10  # the quantile of the outer rivals, and the noises by which they should differ
PRESSURES, NOISELESS_PRESSURE = (-1, 3), 2.5  # limits on the logarithm of the miss; above it, rows stay short
PACE, FASTEST_PACE = 0.04, 0.1  # for n + 1 simulations and for a round: a small budget stays global
WIDEN, WIDEST, LEAST_GRIDS = 1.5, 100, 2  # where all outputs are the same; the least radius, in whole steps
EARLIER, PROGRESS_ERRORS = 0.7, 3  # a gain this clear since this share of the run means it has not settled
PROGRESS_SHARE = 1e-3  # unless that gain is below this share of the whole
FALLBACK_CAUTION = 2.5  # standard errors inside its limits, for a point that replaces an infeasible answer

# Whole variables.
WHOLE_STEPS, WHOLE_ROOM = 1.5, 0.2  # how far rounding may move them, and the other variables
RELAXED_SHARE, RELAXED_SHARE_IF_MIXED = 0.8, 0.55  # of the budget, for treating them as continuous
RELAXED_TOLERANCE, RELAXED_RESTARTS = 0.2, 2  # whole steps; finer work is left to the neighbours
TUNING_RADIUS, NEIGHBOUR_TOLERANCE = 0.25, 0.01  # they start near their best, and a ranking needs little
SPARE_GRIDS = 3  # whole steps, within which free workers sample while the neighbours are compared

# Step 9, the search of the whole box. Its lengths are in sides of the box.
OPEN_SIDE = 3  # scales from the start, where there is no bound within NO_BOUND
CHOICE_DISTANCE = 0.8  # two choices differ at first about as much as the ends of a range do
BOX_DESIGN, TRIALS_OF_A_CHOICE = 3, 2  # times n + 1 first points, and at least so many for each choice
LEAST_DESIGNS, DESIGN_ATTEMPTS = 3, 4  # that the budget must pay for; that may fail before it gives up
BOX_PATH = 4  # times n + 1 points share a sample path: on shorter ones, its effects hide those of the choices
SAME_PLACE, ROWS_TO_THIN = 0.02, 4  # nearer rows only slow a fit down; times the most rows are looked at
WARP_REACH = 2  # standard errors, over which the warp's slope is taken
EQUALITY_BAND = 0.1  # of a constraint's spread, within which an equality counts as met until a descent
LEAST_BOX_ERROR = 1e-6  # of a spread, so that exact objectives and constraints rank points too
BOX_POOL, GENERATIONS, BOX_PARENTS, BOX_RIVALS = 80, 3, 10, 30  # more have not found better points
BOX_MOVES, CHANGE_OF_CHOICE = (0.003, 0.3), 0.3  # of a candidate from its parent; how many change a choice
EVERY_LINE, NEIGHBOURS, ALONG_A_LINE = 3, 4, (-1.0, 1.0)  # a front is a curve, so its points' lines follow it
ROWS_PER_PICK = 80  # a round adds this fraction to the rows, since a smaller one changes the fit too little
OPTIMISM_IN_THE_BOX, OPTIMISM_ON_A_FRONT = 1.4, 0.8  # on the errors; a front explores by its breadth
WORTH_A_LOOK = (
    0,
    0.15,
    0.5,
)  # by turns, the least gain that counts, of the spread, lest it polish one optimum
FORGIVEN = (
    0,
    1.0,
)  # by turns, the share of its lag that a choice is forgiven, so that it gets to its own best
BEYOND_THE_FRONT = 0.2  # of its range: the reference point of the hypervolume
FAR_TURN, FAR_QUANTILE = 3, 0.98  # every so many rounds, it is at this quantile of all values instead

# Step 10, choices.
FIRST_SHARE, FIRST_EXPLORATION = 0.7, 25  # of the budget, or times n + 1 points, before the first descent
DESCENT_POINTS, CHOICE_TOLERANCE = 6, 3e-3  # times n + 1, and scales: enough to rank the choices
EXPLORATION = 3  # times n + 1 points between descents
LAST_SHARE, LAST_DESCENT = 0.15, 20  # of the budget, or times n + 1 points, for the best choice
NOISY_SHARE = 0.8  # of the budget, before the choices are held for good

# Step 11, trade-offs.
FRONT_CAUTION = 1.0  # standard errors inside its limits, for a point of a noisy front
FRONT_GROWTH = 0.02  # of its hypervolume since the EARLIER share of the run: more, and it has not settled

# The errors of a calibration.
SLOPE_STEPS = (1e-3, 0.15)  # scales: the limits on a difference's step, which jitter lengthens

# The gap of an answer.
NEAR = 0.5  # scales: the gap is what could be gained within this distance
GAP_CONFIDENCE, DRAWS_TO_CHOOSE = 0.95, 3  # a few draws pick the best region
PATH_DRAWS, NOISY_DRAWS = 19, 79  # the fewest for that quantile; more under noise, where verdicts are closer
INFLATION = 1.15  # of the errors, as the answer and the variances were both chosen to suit the same data
GAP_RADIUS_RATIO, LEAST_GAP_RADIUS = 6, 1e-5  # between the regions that are tried, and scales
GAP_REACH, SPARE_POINTS = 2, 3  # within which a region needs points, and how many more than n
SPREAD_REACH = 1.1  # of the distance to the start, so that the first design counts
ELSEWHERE, SPREAD_QUANTILE = 0.05, 0.9  # scales from the answer; a few blown-up values do not count

# Step 12, the simulator's own gradients under noise. The spread is how far apart the points of a path lie.
KNOWN_SHARE = 0.5  # of the derivatives: with fewer, step 8 does better on the values alone
FIRST_SPREAD, WIDEST_SPREAD = 0.5, 0.5  # of the first radius, and of the distance to the furthest corner
PARTNER_LENGTHS = (0.3, 1.5)  # spreads: different lengths tell the curvature from the higher orders
LONG_STEP = 0.5  # spreads: a step this long is simulated at both ends
RECENT_MOVES, LEAST_REACH = 3, 0.01  # rounds whose moves the model's radius spans; spreads, the least radius
PAIR_CONTRAST = 2.0  # noises by which the curvature should show; less would let a bias go unnoticed
SPREAD_PRESSURES, SPREAD_PACE = (-1, 2), 0.15  # limits on the logarithm of the miss; its share in a round
ANSWER_POINTS, ANSWER_CAUTION = 5, 0.5  # that are rated; standard errors that a move from the mean must gain
