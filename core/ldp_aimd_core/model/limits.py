"""Limits on input. They are far above real use, and keep parsing quick and arithmetic finite."""

FILE_BYTES = 32 * 2**20
LOG_BYTES = 128 * 2**20
FILE_NESTING = 16
TABLE_COLUMNS = 20_000
AGENTS = 2_000_000
CALLS = 5_000_000  # in one log
RESOURCES = 1024
TEAMS = 2000
# Agents times resources in a scenario: the size of each of the simulator's arrays.
CELLS = 20_000_000
STEPS = 10**12
# The longest lease or step, in seconds.
DURATION = 30 * 86_400
# The longest period that a capacity may be for.
PERIOD = 366 * 86_400
NAME_LENGTH = 128

FORMULA_LENGTH = 65_536
POWER = 100
LARGEST_FACTOR = 1e40
SMALLEST_FACTOR = 1e-100

# The range of capacities, and of agents' minimums and maximums.
LARGEST_QUANTITY = 1e18
SMALLEST_CAPACITY = 1e-12

SMALLEST_WEIGHT, LARGEST_WEIGHT = 1e-12, 1e12
