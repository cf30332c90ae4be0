"""An aggregator whose pool's record is in a simulated store, and whose wall clock can be set back."""

from dataclasses import replace

from ldp_aimd_services.aggregator.state_format import decode, encode
from tests.faults.simulated.servers import RootNode
from tests.faults.simulated.world import Process


class RecordStore(Process):
    """One record in the shipped format, with compare-and-swap. It also tells the aggregators the date."""

    def __init__(self, world, period):
        super().__init__(world)
        self.text, self.version, self.writes = encode({}, ""), 0, 0
        self.period, self.behind = period, 0.0

    def time(self, now):
        return self.world.now - self.behind

    def period_end(self, period, timezone, time):
        return (time // self.period + 1) * self.period


class StoringRoot(RootNode):
    """It keeps its record as the service does. A write may land long after its writer has died."""

    def __init__(self, world, name, spec, fresh, election, serves, store, others=()):
        self._store, self._term = store, 0
        self.pools, self.loaded = {}, False
        super().__init__(world, name, spec, fresh, election, serves, others)

    def put(self, pool, record, written=lambda: None):
        if self.loaded:
            self.pools[pool] = record
            self._unwritten.append(written)
            if len(self._unwritten) == 1:
                self._write()

    def _serve(self, fresh):
        def loaded(found):
            self.pools, self._version, self.loaded, self._unwritten = decode(found[0])[0], found[1], True, []
            self.around = replace(self.around, records=self, clock=self._store)
            RootNode._serve(self, fresh)

        self._ask(lambda: (self._store.text, self._store.version), loaded)

    def _stand_by(self):
        self.loaded, self._term = self.loaded and self._stopping, self._term + 1
        super()._stand_by()

    def _write(self):
        store, count, text = self._store, len(self._unwritten), encode(self.pools, self.name)

        def swap(version=self._version):
            if store.version != version:
                return None
            store.text, store.version, store.writes = text, version + 1, store.writes + 1
            return store.version

        def answered(version):
            if version is None:
                self._stand_by()
                return self._serve(False)
            done, self._unwritten, self._version = self._unwritten[:count], self._unwritten[count:], version
            if self._unwritten:
                self._write()
            for written in done:
                written()

        self._ask(swap, answered)

    def _ask(self, work, then):
        world, term = self.world, self._term

        def answer(result):
            if term == self._term:
                then(result)

        def carry_out():
            world.at(world.now + world.delay(), self.run, answer, (work(),))

        world.at(max(world.now, self.storeless_until) + world.delay(), self._store.run, carry_out, ())
