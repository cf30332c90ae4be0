"""Refuses a request that the vendor might read as another call than we do.

A team of the gateway could otherwise have its call counted in other pools, at another price, or not at all.
"""

import re

from ldp_aimd._llm.endpoints import Kind, kind_of
from ldp_aimd._llm.request import ModelRequest
from ldp_aimd._llm.routes import Routes
from ldp_aimd._llm.vendors import Vendor
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

# Some servers end a path at one of these characters, decode it twice, or drop empty segments.
_ODD_PATH = re.compile(r"[;?#%\\\x00- ]|//|/\.(/|$)")


def check_unambiguous(request: ModelRequest, has_body: bool, vendor: Vendor, routes: Routes) -> None:
    if found := _ODD_PATH.search(request.path):
        raise InputError(f"the path must not contain {quoted(found[0])}")
    # Some servers let a header or the query override the method.
    if request.method != "POST" and has_body and kind_of("POST", request.path) is not Kind.FREE:
        raise InputError(f"a {request.method} request to this path must have no body; use POST")
    if not request.kind.calls_a_model:
        return
    if has_body and not request.is_understood:
        raise InputError("the body must be a JSON object in UTF-8, or a form")
    if request.model is None and routes.depend_on_the_model:
        raise InputError('the request must name its model, in the path or as "model" in the body')
    # Azure goes by the deployment in the path, and its SDKs may also name a model in the body.
    others = request.model_names - {(request.model or "").removeprefix("models/")}
    if others and not (vendor == "azure" and request.model_is_in_path):
        raise InputError(f"the request names two models, {quoted(request.model)} and {quoted(min(others))}")
