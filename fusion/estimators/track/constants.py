"""The numbers that shape the tracker, each with its reason. None has a unit of the signal.

σ is a node's noise, P the variance of its offset, and q the standard deviation of the offset's
step. A reading has the variance s² = σ² + P about its prediction.
"""

# --- The search

# The most that the search narrows in a slot. Any faster, and it could pass the readings' scatter.
NARROWING = 8.0
# The most that it widens in a slot, which reaches LARGEST in a dozen slots.
WIDENING = 64.0
# No reading is looked for beyond this, so that nothing overflows.
LARGEST = 1e18
# Noise-free nodes never contradict each other, so the search ends at this share of the signal.
RESOLUTION = 1e-5
# The first σ is at least the widest disagreement over this. It errs high, since it falls faster
# than it rises.
FIRST_NOISE_RATIO = 5.0
# This many equal bits in a row come by chance once in 500 times, and unsettle the estimate.
ALIKE_BITS = 10
# The filters have lost the signal, and a search begins, when this many bits in a row are alike.
LOST_BITS = 24
# Those must also span this many slots, in which the outer thresholds may still catch up.
LOST_SLOTS = 6
# A search also begins after this many slots without a bit, when the forecast is worth nothing.
COAST_SLOTS = 20

# --- The signal's motion

# Process noise level n allows steps of this ratio to the n, times the error of one slot's bits.
# Being off by its square root costs little.
LEVEL_RATIO = 3.0
# The levels of the random-walk filters: from all but standing still, to jumps of thousands of σ.
WALK_LEVELS = range(-3, 11)
# Those of the constant-velocity filters. They are lower, since a change of velocity adds up.
VELOCITY_LEVELS = range(-6, 8)
# The chance in a slot of moving to the next level. Motion lasts for about a thousand slots.
NEXT_LEVEL_CHANCE = 1e-3
# That of a jump to a far higher level. Any higher, and noise would pass for jumps.
JUMP_CHANCE = 2e-4
# That of falling back from there. A jump is over at once.
SETTLE_CHANCE = 0.05
# Filters that predict vaguely count less in the output: the weight halves at this multiple of the
# typical variance.
VAGUE_VARIANCE = 4.0
# Pooling the filters understates their variance. This factor makes the 95% interval hold.
VARIANCE_MARGIN = 1.07

# --- Thresholds and bits

# The thresholds' spread, in σ. It costs a tenth of the information, and lets σ be learned.
DITHER = 0.55
# Their further spread, in the forecast's standard deviations, so that some lie near the signal.
FORECAST_SPREAD = 1.1
# This many outer thresholds lie far from the forecast: three on each side bracket a jump.
OUTER_THRESHOLDS = 6
# They are at least this share of the nodes, so that a large network measures jumps more finely.
LEAST_OUTER_SHARE = 0.05
# They are at most this share, since their bits say almost nothing in other slots.
MOST_OUTER_SHARE = 0.15
# The nearest lies this many s out, just beyond the noise.
NEAREST_OUTER = 3.0
# The farthest lies this many s out. A jump up to that size is measured in its own slot.
FARTHEST_OUTER = 80.0
# λ, the chance of a bit that means nothing. No one bit then outweighs odds of 500.
LAPSE = 0.002
# A bit's standardized score, and its log odds, are clipped here, so that one bit moves little.
MAX_SCORE = 3.0
# About this share of two readings' correlation is left in their bits.
BIT_CORRELATION = 0.5

# --- Learning offsets and noise

# How slowly the sum of a node's innovations fades. A lagging offset shows within five bits.
TREND_MEMORY = 0.8
# The learning rate of log P. At a gain of 1, equal bits then grow the step as in delta modulation.
VARIANCE_RATE = 0.6
# That of log q, which then rests on about twenty bits.
DRIFT_RATE = 0.1
# That of log σ. It is slower, since a bit says less of the noise.
NOISE_RATE = 0.05
# The most that the rate for σ is multiplied by while the whole fleet's scores keep their sign.
MAX_RATE_BOOST = 6.0
# Draws a node's σ and q to the fleet's medians, within about 50 slots.
SHRINKAGE = 0.02
# log(q/σ) starts here: an offset that is averaged over some ten bits.
FIRST_DRIFT = -2.0
# It stays above this, where the offset is as good as fixed, so that it can rise again.
LEAST_DRIFT = -7.0
# It stays below this, where the offset follows each bit already.
MOST_DRIFT = 3.0
# The slots in a running mean.
MEMORY = 200
# A run of equal bits that is longer than this may be a jump. Chance does that in 6% of bits.
LONG_RUN = 4
# A run that is this much longer than the median node's is taken for one, in 0.1% of healthy bits.
JUMP_RUN = 9
# P then grows by this for each bit, so each step is 1.7 times the last. More would overshoot far.
CHASE_GROWTH = 3.0

# --- Readings that are coarse or held

# A reading rests if one value explains more bits in a row than this, which noise seldom allows.
RESTING_BITS = 14
# Twice as many leave no doubt.
LONG_REST = 2 * RESTING_BITS
# log σ falls by this for each bit of such a rest: from a thousand times too large in 50 bits.
RESTING_RATE = 0.15
# Resting readings show no noise, but σ stays above this share of the offsets' spread.
NOISE_FLOOR_OF_SPREAD = 0.01
# Where they also agree exactly, it stays above this share of the signal.
NOISE_FLOOR_OF_SIGNAL = 1e-6
# By this many bits a newcomer's offset has converged.
YOUNG_BITS = 60
# An offset's steps are summed with this fading factor, so those of some ten bits are one jump.
JUMP_WINDOW = 0.9
# The largest such jump fades by this factor, and so is remembered for some 300 bits.
JUMP_MEMORY = 0.997
# A reading that rests and jumps is followed best as if σ were this share of a jump.
JUMP_NOISE = 0.6
# Nodes that rest and change together all lag alike, which biases their mean. This scales that.
JUMP_BIAS = 1.2
# When a rest ends, √P is raised to this share of a jump.
WAKE_STD = 0.7
# Until a jump has been seen, it is taken to be this share of the offsets' spread or of the swing.
UNSEEN_JUMP = 0.2
# Readings are coarse if they rest for over this share of the time. Noisy ones rest far less.
COARSE_SHARE = 0.2
# The estimate is not settled while nodes with more than this share in it are being chased.
CHASED_SHARE = 0.15
# Nor is it for this many slots more, in which the last step's overshoot is taken back.
CHASE_SLOTS = 5
# The largest step that a coarse sensor is taken to have, as a share of its reading.
COARSEST_STEP = 0.25

# --- Faults

# A tolerance, in standard deviations. It is wide because real sensors' errors have heavy tails.
SIGMAS = 6.0
# Few nodes say little of their spread, so Student's t at this level widens the tolerance.
FALSE_ALARM = 0.02
# What is usual rises within this many slots, to keep up with nodes that begin to differ.
RISE_SLOTS = 50
# It falls only over this many, since nodes that have differed may do so again.
FALL_SLOTS = 1000
# The log odds at which a node is flagged. A healthy one gets there about once in a million bits.
CUSUM_LIMIT = 14.0
# The fleet's own, at which the calibration is reset. By then even a σ far too low has risen.
RESET_LIMIT = 3 * CUSUM_LIMIT
# The log odds for each bit at √2 tolerances, so that an excursion of 40 bits is forgiven.
CUSUM_SLOPE = 0.3
# It takes this many nodes to outvote one.
QUORUM = 3
# This many equal bits in a row are a stuck node. Chance gives them once in a trillion.
STUCK_BITS = 40
# A node is taken in after more than this many bits.
ADMISSION_BITS = 10
# Its latest run of equal bits must be shorter than this: its threshold has crossed its reading.
ADMISSION_RUN = 3

# --- The reference level

# Offsets may have moved by this share of their usual wander before the bits show it.
UNSEEN_WANDER = 0.4
# A node is absent after this many silent slots, or three blocks. A shorter gap is lost packets.
ABSENT_SLOTS = 50
# Its weight fades over this many: slowly next to the noise, and quickly to an operator.
FADE_SLOTS = 150
# One that has left the roster is kept this long, since it may be restarting.
FORGET_SLOTS = 1000
# Without a trusted node, the zero's doubt is half grown after this many slots. Drift is slow.
HOLDOVER_SLOTS = 10_000
