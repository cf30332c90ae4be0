"""What was used of one budget in one period, by team and model.

Only settlements and adjustments are entered. Whatever else the budget has counted is *unsettled*: the calls
of members that died, and what a crash has forfeited. That is worked out as a remainder and never entered, so
a call whose member comes back and settles after all is counted once.
"""

from collections import defaultdict
from collections.abc import Iterable

from ldp_aimd_core.model.stored import Kind, Line

# Callers choose the names of models. Beyond so many of those, or so many lines, new ones share one name.
MOST_MODELS, MOST_LINES = 100, 10_000
OTHER = "(other)"


class Bill:
    """Amounts by team, model and kind. The model of an adjustment is its reason."""

    def __init__(self, lines: Iterable[Line] = ()) -> None:
        self.entered: defaultdict[str, float] = defaultdict(float)  # the sum of each team's lines
        self.adjusted: defaultdict[str, float] = defaultdict(float)  # the same, of adjustments alone
        self._amounts: dict[tuple[str, str, Kind], float] = {}
        self._models: set[str] = set()
        for team, model, kind, amount in lines:
            self._add(team, model, kind, amount)

    def lines(self) -> tuple[Line, ...]:
        return tuple([(*key, amount) for key, amount in self._amounts.items() if amount])

    def enter(self, team: str, model: str, kind: Kind, amount: float) -> None:
        if not amount:
            return
        if model and (team, model, kind) not in self._amounts:
            is_new_model = kind != "adjusted" and model not in self._models
            if len(self._amounts) >= MOST_LINES or (is_new_model and len(self._models) >= MOST_MODELS):
                model = OTHER
        self._add(team, model, kind, amount)

    def withdraw(self, team: str, model: str, kind: Kind, most: float) -> float:
        """Take up to so much out of a line that a later settlement replaces, and return how much."""
        if amount := max(min(self._amounts.get((team, model, kind), 0.0), most), 0.0):
            self._add(team, model, kind, -amount)
        return amount

    def _add(self, team: str, model: str, kind: Kind, amount: float) -> None:
        key = team, model, kind
        self._amounts[key] = self._amounts.get(key, 0.0) + amount
        self.entered[team] += amount
        if kind == "adjusted":
            self.adjusted[team] += amount
        elif model not in ("", OTHER):
            self._models.add(model)
