"""The fixed numbers of the detectors. This file is their one source: `make constants` writes the core's copy."""

# Precision, as detector/precision.py explains it
LEAST_POWER, MOST_POWER = 1e-3, 1e3  # a channel of any other mean entry power is rescaled
MOST_NOISE = 1e20  # on such a channel; any more changes nothing, and could overflow
DOUBLE_BELOW = 1e-4  # of the signal's level: single precision then keeps three digits of its seven
RECEIVED_SHARE = 16.0  # no constellation gives ||y||^2 this many times the energy of U strongest columns
ASYMMETRY = 1e-2  # the most that a covariance may differ from its transpose, once its diagonal is 1
MAX_LLR = 1e6  # keeps LLRs finite when there is no noise

# The layers
EASY_USERS = 16  # up to here the `shallow` layers are enough
GUARD_RIDGE = 16.0  # times the machine epsilon: just enough to outweigh the rounding of H^H H
LEAST_COLUMN_ENERGY = 1e-12  # over the mean: lets equilibration divide by a silent user's energy
WEIGHT_NOISE = (
    0.5  # over Es: the noise at which `by_precision` weighs. A decision boundary is then two deviations away.
)
FEEDBACK_INPUTS = 6
SETTLED = 1e-3  # a mean square on the odd-integer grid, far below any that could change a decision

# The linear estimates
LEAST_VARIANCE = 1e-6  # keeps n0 / v finite for a symbol that is certain
LEAST_SPREAD = 0.02  # the same for a search, on the odd-integer grid. Below it, a path's cost cancels to rounding.
MOST_VARIANCE = 2.0  # that of a symbol which is at either of two opposite corners, near enough
REFINEMENTS = 3  # rounds of expectation propagation: a choice of budget
NOISE_ROUNDS = 6  # the most steps that raise a noise level which y refutes: a choice of budget
MOST_NOISE_STEP = 100.0  # a longer one would rest on a difference that has cancelled to rounding

# The tree search
MAX_PATHS = 2**16
MAX_PATH_ENTRIES = 2**22  # paths x users
MARGIN = 14.0  # a path this far behind the best is over a million times less likely
MAX_PRIOR = 20.0  # larger LLRs would drown the list's own in their rounding
TIE = 1e-4  # of variances this close, the earliest user is taken, whatever the rounding
EXCLUDED = 1e29  # a cost above this has taken a level that does not exist
LEAST_BELIEF = 1e-30  # near the end of single precision. It limits an LLR to about 69.
CHANCE_DEVIATIONS = 1.5  # by which a misfit may exceed its mean: a right n0 then loses about 0.001 bit

# The plans of `general`. Each is a choice of budget.
# Without n0, this share of the layers' misfit counts as noise. With all of it, a wrong answer would look sound.
NOISE_SHARE = 0.5
POOLED_USERS = 4  # up to here each user heads a list of its own
POOLED_PATHS = 64  # above 16-QAM, a wider search than this takes the place of the lists
WINDOW = 4  # the levels that such a list tries on each axis, which are all those of 16-QAM
FAST_WINDOW = 3  # the same for three or four users at the effort "fast"
EXACT_SIDE = 8  # up to 64-QAM, the lists of two users try every level unless the effort is "fast"
UNSEEN_SHARE = 0.05  # of the weight. Lists that leave less of it unseen do without the refined estimate.
FEW_USERS = 16  # up to here the search needs no help from the layers
NARROW_PATHS = 16  # of the search that each vector of few users gets
FEW_RESTARTS = 2  # few users restart with a wider search alone, and it stops growing there
MAX_RESTARTS = 16
COPIES = 16  # of y, in a restart of many users

# The gate and the blend
HIDDEN = 16  # units in each of their networks, and in that of `feedback`
FEATURES = 17  # of the evidence that they see
MOST_EXPONENT = 80.0  # single precision holds exp of its negative
LOGISTIC_SCALE = 1.7  # sigmoid(1.7 z) is within 0.01 of the normal distribution
FAILURE_ODDS = 1e-3  # before any evidence. A detector is used where it seldom fails.
SOURCE_LIMIT = 40.0  # of each LLR that is blended: no sample could tell a larger one from it
KNEE = 4.0  # the LLR that the blend's network sees as one half
