"""The packages that the client alone does not bring, and what to say when one is needed."""

from importlib.util import find_spec
from typing import Literal

from ldp_aimd_core.model.errors import Error

# By extra: what needs it, its module, and its requirement.
_EXTRAS = {
    "privacy": ("a privacy budget", "opendp", "opendp>=0.16,<0.17"),
    "httpx": ("ldp_aimd.httpx", "genai_prices", "genai-prices>=0.4.2"),  # which brings httpx2
    "metrics": ("a registry", "prometheus_client", "prometheus-client>=0.20"),
}


def require(extra: Literal["privacy", "httpx", "metrics"]) -> None:
    """Called where the user asks for the feature, and not later on the agent's thread."""
    feature, module, requirement = _EXTRAS[extra]
    if find_spec(module) is None:
        raise Error(
            f"{feature} needs {module}, which is not installed; install ldp-aimd-client with its "
            f"[{extra}] extra, or run: pip install '{requirement}'"
        )
