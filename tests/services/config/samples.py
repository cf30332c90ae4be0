"""One file of each kind, with every key."""

POOLS = """\
[pools.llm]
kind = "supply"
step_interval = "200ms"
step_deadline = 2
lease = "20s"
max_members = 50
resources.tokens = { capacity = 30000 }

[pools.grid]
kind = "load"
rule = "paper"
resources.a = { capacity = 5, alpha = 0.01, beta = 0.7, gamma = 0.001 }
resources.b = { capacity = 6, alpha = 0.02, beta = 0.6, gamma = 0.002 }

[tls]
cert = "tls.crt"
key = "/keys/tls.key"
client_ca = "ca.crt"

[identities.search]
token_file = "search.token"
pools = ["llm"]

[identities.chargers]
certificate = "chargers.example"
pools = ["llm", "grid"]
names = ["car-*"]
max_share = 0.5
max_agents = 100
max_members = 4

[upstream]
name = "relay"
token_file = "relay.token"
tls = { ca = "root.crt" }
"""

AGENT = """\
name = "Zürich"
pool = "llm"
aggregator = "127.0.0.1:7070"
cost = "(100 - tokens)^2"
min = { tokens = 1 }
max = { tokens = 100 }
on_expiry = "hold"
token_file = "token"
service_token_file = "service.token"

[privacy]
epsilon = 3
delta = 1e-5
sensitivity = 0.02
ledger = "agent.ledger"

[tls]
ca = "ca.crt"
cert = "agent.crt"
key = "agent.key"
server_name = "aggregator"
"""

SCENARIO = """\
steps = 500

[pools.p]
kind = "load"
resources.x = { capacity = 10 }
resources.y = { capacity = 20 }

[agent_defaults]
cost = "x^2 + y^2"
max = { x = 8, y = 9 }
privacy = { epsilon = 1, delta = 1e-5, sensitivity = { x = 1, y = 2 }, releases = 40, ledger = "unused" }

[[agents]]
name = "Zürich"
min = { x = 2 }
leave = 300

[[agents]]
name = "many"
cost = "2*x^2"
count = 3
privacy = { epsilon = 5 }

[[agents]]
name = "late"
min = { x = 7 }
join = 100
privacy = "none"

[[changes]]
step = 200
capacity = { y = 30 }

[[changes]]
step = 50
agent = "Zürich"
cost = "y^4 + x^4"
max = { y = 5 }
"""

TABLE = """\
name,c2,c1,c0,min,max
Müller Süd,0.00375,2.125,1200.5,50,2000
Café,0,1.75,-3,20,80
"""
