"""Counts a call to a model as its vendor does. The proxy and the httpx transport share this package.

`endpoints` and `request` say what a call may take, and `forecast` what it probably will. `answer` and `usage`
read what it took. `vendors` has each vendor's rule for its rate limit, `prices` gives dollars, and `charges`
turns all of those into amounts of a pool's resources. `meter` reserves the amounts, and settles when the
answer has passed. Nothing here does network I/O, and only counts outlive a call.
"""
