/* The grant protocol, for Spin. test_model.py checks it, and again without each safeguard (-DNO_...).
 *
 * One resource and two members, of which member 1 has a reserve. With RELAY=1, member 0 is behind a relay; with
 * RELAY=0 there is an election and more demands instead, since all at once have too many states.
 * Any message may be lost or late,
 * any process may stall, aggregators and the relay may restart, and the capacity is cut once. Time is in ticks
 * that all clocks share: in the code, LEASE_MARGIN covers their drift. Demands are arbitrary, as no rule matters.
 */
#define LEASE 2
#define TERM 2     /* a leader's lease in the store */
#define FULL 4
#define CUT 2
#define RESERVE 1
#define max(a, b) ((a) > (b) -> (a) : (b))
#define min(a, b) ((a) < (b) -> (a) : (b))
#define less(timer) timer = max(timer, 1) - 1

mtype = { IDLE, SENT, AT_RELAY, SUMMED, ZERO, NO_RISE }  /* where a report is; the last two are answers */
typedef Member { mtype at = IDLE; byte grant, asked, age, lease; bool knows_cut, told_cut }
typedef Aggregator { byte term, wait; byte count[3], lease[3] }  /* row 2 is a relay that was replaced */

Member m[2]
Aggregator g[2]
byte capacity = FULL
byte holder, quiet = TERM  /* the store: who wrote last, and how long ago */
byte relayed               /* the relay's count of member 0 */
mtype link = IDLE          /* the relay's own report */
byte summed
bool link_cut

inline hear_cut(i) {
#ifndef NO_SCALING_ON_A_CUT
    m[i].grant = (m[i].knows_cut || !m[i].lease -> m[i].grant : m[i].grant * (CUT - RESERVE) / (FULL - RESERVE))
#endif
    m[i].knows_cut = true
}

inline lapse(i) { m[i].grant = (m[i].lease -> m[i].grant : i * RESERVE) }

inline lose(i) { m[i].at = IDLE; m[i].asked = 0; m[i].age = 0; m[i].told_cut = false }

inline report(i, demand) {
#ifndef NO_LOWERING_BEFORE_A_REPORT
    m[i].grant = min(m[i].grant, demand); lapse(i)
#endif
    m[i].asked = demand; m[i].at = SENT
}

inline take_answer(i) {
    if :: m[i].told_cut -> hear_cut(i) :: else fi
#ifdef NO_LEASE_FROM_THE_SENDING
    m[i].age = 0
#endif
    m[i].lease = LEASE - m[i].age
#ifdef NO_RISE_ONLY_ON_A_ZERO
    m[i].at = ZERO
#endif
    m[i].grant = (m[i].at == ZERO -> m[i].asked : m[i].grant); lapse(i); lose(i)
}

#ifdef NO_COUNTING_OF_RESERVES
#define counted(a) (g[a].count[0] + g[a].count[1] + g[a].count[2])
#else
#define counted(a) (g[a].count[0] + max(g[a].count[1], RESERVE) + g[a].count[2])
#endif

inline step(a, i, demand, answer, notice) {
    g[a].count[i] = demand; g[a].lease[i] = LEASE
    answer = (!g[a].wait && counted(a) <= capacity -> ZERO : NO_RISE); notice = capacity == CUT
}

inline forget(a, i) { g[a].count[i] = 0; g[a].lease[i] = 0 }

inline stand_by(a) { g[a].term = 0; g[a].wait = 0; forget(a, 0); forget(a, 1); forget(a, 2) }

inline write_store(a) {
#ifndef NO_WAIT_AFTER_A_START
    g[a].wait = (g[a].term -> g[a].wait : LEASE)
#endif
    g[a].term = TERM; holder = a; quiet = RELAY * TERM
}

#ifdef NO_WAIT_FOR_THE_LAST_LEADER
#define may_write(a) true
#else
#define may_write(a) (holder == a || quiet == TERM)
#endif

inline set_aside(a) {
#ifndef NO_COUNTING_OF_A_LOST_RELAY
    g[a].count[2] = min(g[a].count[2] + g[a].count[0], FULL); g[a].lease[2] = max(g[a].lease[2], g[a].lease[0])
#endif
    forget(a, 0)
}

inline age_member(i) { less(m[i].lease); m[i].age = (m[i].at == IDLE -> 0 : min(m[i].age + 1, LEASE)); lapse(i) }
inline age_row(a, i) { less(g[a].lease[i]); g[a].count[i] = (g[a].lease[i] -> g[a].count[i] : 0) }
inline age_aggregator(a) {
    age_row(a, 0); age_row(a, 1); age_row(a, 2); less(g[a].wait)
#ifndef NO_END_OF_A_TERM
    g[a].term = max(g[a].term, 1) - (g[a].term && RELAY -> 0 : 1)
#endif
    if :: !g[a].term -> stand_by(a) :: else fi
}

active [2] proctype member() {
    do
    :: d_step { m[_pid].at == IDLE && !(RELAY && _pid) -> report(_pid, 1) }
    :: d_step { m[_pid].at == IDLE -> report(_pid, 3) }
    :: d_step { m[_pid].at == IDLE && !RELAY && !_pid -> report(_pid, FULL) }
    :: d_step { m[_pid].at == ZERO || m[_pid].at == NO_RISE -> take_answer(_pid) }
    :: d_step { m[_pid].at != IDLE -> lose(_pid) }
    /* On one stream a cut does not overtake an answer. */
    :: d_step { capacity == CUT && m[_pid].at != ZERO && (_pid || link != ZERO) -> hear_cut(_pid) }
    od
}

#define A (_pid - 2)
active [2 - RELAY] proctype aggregator() {
    do
    :: d_step { may_write(A) -> write_store(A) }
    :: d_step { g[A].term -> stand_by(A) }  /* killed */
    :: d_step { g[A].term && link == SENT -> step(A, 0, summed, link, link_cut); summed = 0 }
    :: d_step { g[A].term && !RELAY && m[0].at == SENT -> step(A, 0, m[0].asked, m[0].at, m[0].told_cut) }
    :: d_step { g[A].term && m[1].at == SENT -> step(A, 1, m[1].asked, m[1].at, m[1].told_cut) }
#ifdef NO_COUNTING_OF_THE_SILENT
    :: d_step { m[1].at == IDLE -> forget(A, 1) }
#endif
    od
}

#ifdef NO_ANSWER_ONLY_TO_THE_SUMMED
#define answered (m[0].at == SUMMED || m[0].at == AT_RELAY)
#else
#define answered (m[0].at == SUMMED)
#endif

active [RELAY] proctype relay() {
    do
    :: d_step { m[0].at == SENT -> relayed = m[0].asked; m[0].at = AT_RELAY }
    :: d_step { link == IDLE -> link = SENT; summed = relayed; m[0].at = (m[0].at == AT_RELAY -> SUMMED : m[0].at) }
    :: d_step {
        link == ZERO || link == NO_RISE ->
        if :: answered -> m[0].at = link; m[0].told_cut = link_cut :: else fi
        link = IDLE; link_cut = false
       }
    :: d_step { link != IDLE -> link = IDLE; summed = 0; link_cut = false; m[0].at = (m[0].at == SUMMED -> AT_RELAY : m[0].at) }
    /* Replaced under the same name. */
    :: d_step { link == IDLE && m[0].at == IDLE -> relayed = 0; set_aside(0) }
    od
}

active proctype world() {
    do
    :: d_step { age_member(0); age_member(1); age_aggregator(0); age_aggregator(1); quiet = min(quiet + 1, TERM) }
    :: capacity = CUT
    :: assert(m[0].grant + m[1].grant <= FULL && m[0].knows_cut * m[0].grant + m[1].knows_cut * m[1].grant <= CUT)
#ifdef NO_SUCH_THING_AS_A_FULL_POOL
    :: assert(m[0].grant + m[1].grant < FULL)  /* it must fail, or the model would prove nothing */
#endif
    od
}
