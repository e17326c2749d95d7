"""The constants of `sweep` and of the AC loop. None of them changes what a verdict means.

`benchmarks/heuristics.py` measures each heuristic with and without, and docs/performance.md has
the result. Distances from a limit are in pu, with 1 % of loading as 0.001.
"""

# ADMM
RELAXATION = 1.4  # the over-relaxation; 1 is plain ADMM
CHECK_INTERVAL = 5  # the fewest iterations between two checks, each of which costs about three

# A block's rho starts at this share of a typical price over the block's typical power, and stays
# between these multiples of that.
FIRST_RHO, LEAST_RHO, MOST_RHO = 0.3, 0.3, 1e6
AVERAGE_MOVEMENT = 1e-3  # the weight of the mean movement, which speaks for blocks that barely move
# A limit's rho is a multiple of the inverse of its row's scale. The multiple starts at the first
# value, rises while the limit binds and falls while it does not, between the other two.
FIRST_LIMIT_RHO, LEAST_LIMIT_RHO, MOST_LIMIT_RHO = 3.0, 0.3, 30.0
# A limit whose multiple has fallen to the least leaves the working set, if it is kept by this much.
# After this many checks of one solve the set only grows, so that it cannot cycle.
DROP_SLACK, DROPPING_CHECKS = 1e-3, 40
# A check changes each rho by at most this factor, whose logarithm decays from check to check. So
# the total change is bounded, which ADMM's convergence needs.
RHO_FACTOR, RHO_DECAY = 4.0, 0.98

# Among many limits, the last few decide the iteration count. Once the cost is within this share of
# the allowed gap, prosumers only drift along a nearly flat objective, into one limit after another.
# Raising every rho ends that.
COST_CONVERGED = 0.8

# The AC loop
MOST_ROUNDS = 200
# The first rough round is solved to this share of the violation at the start. Each later one is
# solved to the other share of the last model's error, or of the last accuracy if that is larger.
FIRST_INEXACTNESS, INEXACTNESS = 0.04, 0.3
LOOSEST = 100.0  # a rough round's gap, in multiples of the allowed one
ROUGH_PROGRESS = 0.8  # rough rounds go on while the error is below this share of the last three's
# The trust region shrinks to the last step over this factor when less than that share of the
# predicted gain in merit comes true, and grows when more than the other share does.
SHRINK, POOR_RATIO, GROW, GOOD_RATIO = 3.0, 0.25, 2.0, 0.75
# It also shrinks when the model's error leaves more than this share of the last AC violation.
STALL = 0.2

# From this iteration on, checks look for a proof that the limits are out of reach. After a proof
# that was not firm, they wait longer by this factor.
FIRST_PROOF, PROOF_PATIENCE = 10.0, 1.5
# A proof is firm if the violation that it proves is at least this share of the one reached, and
# beyond the tolerance by this multiple of the linear model's error.
PROOF_SHARE, PROOF_OVER_ERROR = 0.5, 4.0

# The exact penalty for each pu of violation, in multiples of the hourly turnover: at first, and
# once the limits are known to be out of reach.
FIRST_PENALTY, MODERATE_PENALTY = 1000.0, 10.0
# Thousands of violated limits would outweigh the prices by so much that ADMM stalls. So those of a
# mean step share the penalty in the first round, from which it rises tenfold a round until it is
# whole. If they are more than this, they share the moderate penalty too.
FEW_LIMITS = 30
CONNECTION_PENALTY = 1000.0  # for each MWh beyond a meter's limit, in multiples of a typical price
MOST_RAISES = 5  # tenfold each
LEAST_VIOLATING = 0.98  # the share of a violation's cost that that option proves to be unavoidable
AVOIDABLE_LEFT = 0.05  # without that option, the share of the avoidable cost that may remain
MODES_FROM_GAP = 4.0  # modes are chosen from a relaxation within this multiple of the allowed gap
MODE_SEARCHES = 3  # further choices of the stores' modes that are tried
PREMIUM_STEPS = 4  # solves that may revise at which steps a meter with a feed-in premium exports
