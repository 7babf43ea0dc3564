"""The default learner's constants, each with its reason. Shares are of the objective."""

# Probing

PROBES = 32  # Rollouts. They fill the lanes of one batch.
MOST_SAMPLES = 4000  # Of readings. More hardly change their scales and principal components.
# A second difference of more than this share of the first one shows that a plant is nonlinear.
BEND = 0.02

# Exploration

EXPLORATION = 0.5  # The share that it adds, where the cost must be fitted from its effect.
GENTLE_EXPLORATION = 0.003  # Where errors are revealed, it keeps a pair on one linear response.
FINE_EXPLORATION = 0.002  # While polishing, when what it adds also biases the policy.
DITHER = 3e-4  # Added in validating, where a plant has no noise. Too little to move the optimum.
GROWTH = 30.0  # From half the time to the whole, this marks a growing mode. t⁴ stays below it.
SHORTEST_HORIZON = 4  # Steps. Before that, any response seems to grow.

# Search

SEARCH_KNOTS = 32  # Enough for a few swings to and fro. Refining then moves every step.
POPULATION, ROUNDS = 256, 30  # With fewer, a weak motor's swing-up is often missed.
LEAST_POPULATION, LEAST_ROUNDS = 32, 6  # A smaller search would be no better than chance.
SEARCH_WORK = 1e9  # Unknowns times steps, of one search. That takes about 20 s.
WINDOWS = 8  # A schedule that does well in one span of time may be a stepping stone.
MEAN_RANK, MEAN_RANK_IN_WINDOW = 8.0, 4.0  # The temperatures of the Gibbs weights on ranks.
# Mutations have sizes between these multiples of the probing noise, since none suits all plants.
FIRST_SIZES, MUTATION_SIZES = (0.1, 8.0), (0.03, 4.0)
DIFFERENCE_WEIGHT = 0.8  # The largest factor of differential evolution's step, as is usual.
MOST_STARTS = 5  # If no two of so many agree, more seldom help.
LOW_HILL = 0.01  # A rise of this share between two schedules does not part their basins.
AGREEMENT = 0.03  # Starts that end closer than this share are in equally good basins.

# The actor and critic of an episodic simulator. Actions are from -1 to 1.

FORESIGHT = 10.0, 100.0  # Steps over which costs are discounted. A longer view learns too slowly.
STEPS_AHEAD = 4  # Of true costs in a target. More carry rewards further, and the exploration too.
EXPLORATION_SIZES = 0.05, 1.0  # Some episodes stay near the policy, and some try all actions.
UNBOUNDED_REACH = 3.0  # Times the probing noise, where a control has no bound.
REPLAYED_VALUES = 4_000_000  # They bound the memory, and the size of a checkpoint.
UPDATES, MINIBATCH = 600, 256  # For each batch of episodes. They take about a second.
CRITIC_RATE, TARGET_RATE, SMOOTHING_NOISE = 3e-3, 0.05, 0.1  # TD3's, but for so few updates.
BEYOND_THE_BOUNDS = 0.01  # This price keeps the actor where a slope can still bring it back.
ACTOR_PATIENCE, MOST_ACTOR_BATCHES = 10, 150  # Values travel a few dozen steps in each batch.

# Refining

# Far from the optimum, gains on features that hardly vary are guesses, and may destabilise.
FIRST_RIDGE, LAST_RIDGE = 1e-2, 1e-5
MODEL_RIDGE = 1e-6  # Just above the round-off of features in single precision.
LOCAL_RIDGE = 1e-4  # Draws a span's response to the common one, where its gaps say little.
SPAN, MOST_SPANS = 4, 80  # Steps that share a response. Each span costs a solve.
SWING_WEIGHT = 0.1  # In a span, swings are noisy. But gaps alone know nothing of sensors' noise.
CAUSES_FOR_A_STEP = 16  # A span is longer where there are more, or its fit would follow the noise.
OUTLIER = 30.0  # A sample whose square is so many times the median gets no more weight.
SHORTENING, TRIES, SHORTEST = 3.0, 3, 1e-3  # Of the backtracking, and of the trust region.
KEPT_PROMISE = 1 / 3  # A step that gains this part of its promise widens the trust region.
LONG_STRIDE = 0.05  # While steps gain this share, the optimum is far, and the ridge stays.
GOOD_STEP = 0.02  # A method that gains less than this share gives way to the other.
PRECISION = 0.003  # Refining ends when no more than this share is left to gain.
PATIENCE, MOST_BATCHES = 5, 60  # The batches over which that is judged, and a limit on them.
COLLAPSED = 0.05  # It also ends if all those batches gain this part of what each one promised.
LEAST_FREEDOM = 0.02  # A control that counted as more stuck at its bound would run off beyond it.
MOST_SWEEPS, PLAN_PRECISION = 30, 1e-3  # The plan need be no better than its model.
PLAN_LEEWAY = 0.02  # A long step is planned again anyway, so it may miss this part of its gain.
SMOOTHING = 1e-3  # The share below which a limit's corner is rounded.
COST_SAMPLES, COST_BATCHES = 40_000, 16  # Kept for fitting a hidden cost. They bound its memory.

# Refining on the variants of an uncertain plant

MOST_GAINS = 800  # The replay's work grows as the square of their number.
DISTURBANCE = 0.1  # This part of the exploration is replayed, so that a quiet plant has margins.
# Bounds can hide an unstable law, as chatter from which no small change leads back. So at a ridge
# of 1, jumping across the controls' whole range at every step costs so many times the objective.
CHATTER = 85.0

# Polishing

JITTER = 0.005  # The share that the noise of the linear law's steps may add.
POLISH_RIDGE = 1e-2  # Sampled slopes are too noisy to move the gain on faint features.
ROUND, WARM_UP = 20, 10  # Iterations between validations, and until Adam's moments can be trusted.
VALIDATION_ROLLOUTS = 200  # On common noise, they tell gains of about WORTHWHILE.
WORTHWHILE = 0.001  # A round that gains or loses this share changes the pace.
QUIET_ROUNDS, QUIET_GAIN = 2, 0.0006  # It ends when so many rounds gain under this share each.
MOST_SLACK = 20.0  # Or up to so many times that, if the errors are far within their tolerances.
LEAST_PACE = 1e-3  # Setbacks slow the steps, but never stop them.
TAMED = 5.0  # A difference within a pair counts for at most so many times the median one.
STUCK = 0.5  # Where a bound lets less of a change through, sampled slopes are mostly noise.
MOST_ITERATIONS = 5000  # Ends a run that goes on gaining a little.

# Placement. Distances are shares of the domain's size.

FIRST_STRIDE, LONGEST_STRIDE = 0.02, 0.06  # A slope in a place holds over about such distances.
SHORTEST_STRIDE = 0.0015  # No part is mounted more exactly.
FAR = 0.06  # Beyond this, the readings' principal components no longer fit.
MOST_MOVES, QUIET_MOVES = 40, 3  # A part crosses the domain in half as many.
WORTH_A_MOVE = 5e-4  # A move that promises less than this share is a quiet one.
MOST_SLOPE_BATCHES, REFITS = 8, 4  # A slope need only point the way, and a policy only keep up.
SLOPE_REACHES = 1.0, 0.1, 0.01  # In grains. The longest one is least upset by the mesh.
BORNE = 0.25  # A difference whose end is worse by this share is ruled by higher orders.
CANDIDATE_STATES, CANDIDATE_ROLLOUTS = 48, 16  # Ranking the candidates needs only a rough model.

# A start from an earlier run that ends within this share of that run's objective is still in its
# basin, for which that run has searched.
SAME_BASIN = 1.0
