"""The rules by which demands follow the bits."""

from typing import NamedTuple

from ldp_aimd_core.params import RuleName
from ldp_aimd_core.rules.adaptive import AdaptiveDemands
from ldp_aimd_core.rules.aimd import AimdDemands
from ldp_aimd_core.rules.allowance import Allowance
from ldp_aimd_core.rules.base import Demands, PriceState
from ldp_aimd_core.rules.price import PriceSearch


class Rule(NamedTuple):
    """The two halves of a rule."""

    price_state: type[PriceState]
    demands: type[Demands]


RULES: dict[RuleName, Rule] = {
    "adaptive": Rule(PriceSearch, AdaptiveDemands),
    "allowance": Rule(Allowance, AdaptiveDemands),
    "paper": Rule(PriceState, AimdDemands),
}
