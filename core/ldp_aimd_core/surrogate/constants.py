"""Every constant that shapes the fitted curve, and when its readings are taken. None bears on the promise.

`python -m benchmarks.privacy shapes` scores a change on cost families that they were not chosen on.
"""

# The fit: each model's power, how far the cost may stray from its form, and 1 if it is about a * x^p.
MODELS = (*((power, 0.3, pure) for power in (-1, 1, 2, 3) for pure in (0, 1)), (1, 0.02, 0), (1, 0.02, 1))
# In rough levels: the constant that a pure power may still have, and the spread of any other model's rise.
NARROW, WIDE = 0.1, 2.0

# The guess of an equal share may be off by this part of the price, and readings overrule it at so many
# deviations.
SPREAD, CLEAR = 0.6, 3.0

# Steps between looks: after one that changed the curve, and at most.
SOON, LATE = 8, 32
# The centre goes this part of the way to the share, if that is more than the least move. The guess follows
# the price and the equal share by the same least move.
PACE, LEAST_MOVE = 0.5, 0.02
# As a part of an equal share. A curve centred nearer to zero says little about any useful share.
LEAST_CENTRE = 0.05

# Where the first readings go, and where a later one may, as multiples of the share.
FIRST_PROBE_RATIO, PROBES = 3.0, (1, 3 / 4, 4 / 3, 1 / 2, 2)
# Parts of what is left of a lifetime budget: for each of the first three readings, and for each later one.
FIRST_PROBE, BATCH = 0.02, 0.2
# A batch that would add the part g to what is known waits for PATIENCE / g steps in one place.
PATIENCE = 12.0
# It is not spent for less than this gain, or once the share is known to this part of itself.
LEAST_GAIN, ENOUGH = 0.04, 0.003
# Among about so few agents it waits twice as long, since the next to join would move every share far.
FEW = 5.6
# A cost can drift, so readings from before a renewal count this many times less.
RENEWAL_FADE = 4
# The readings that are kept of each resource.
SLOTS = 6
# So many deviations between two readings are not noise.
SURPRISE = 4.5
# Event scope: the most releases in one reading, and the number over which old readings fade by e.
LONGEST_READING, MEMORY = 256, 50_000
