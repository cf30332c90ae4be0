"""Where a program's calls are let through or made to wait.

A `pool.Pool` is a quota pool as its callers see it: `gate.Gate` through an agent in this process, and
`service_stub.ServiceStub` through an agent service. `rates.RateGate` turns a rate pool's grants into token
buckets. A `Limiter` is a view of one resource of either kind of pool.
"""
