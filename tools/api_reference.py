"""Writes the reference of the public Python API from its docstrings. Run it with `make api-docs`.

Signatures come from the source, not from `inspect.signature`, so that the page shows annotations as they
were written and is the same under every version of Python.
"""

import ast
import dataclasses
import importlib
import inspect
import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODULES = ("ldp_aimd", "ldp_aimd.httpx", "ldp_aimd.simulation")
_SPECIAL = ("__call__",)
_WIDTH = 100
_INTRODUCTION = """\
# Python API

This page lists every public name of the Python package. Anything that is not here is private, apart from the
generated gRPC stubs in `ldp_aimd.v1`. The page is generated from the docstrings, so edit those and then run
`make api-docs`.
"""


def page_path():
    return ROOT / "docs/api.md"


def public():
    """Yields each public class and function, with its module's name and its own."""
    for module in map(importlib.import_module, MODULES):
        # An asyncio twin comes right after its plain class, and refers to it for the methods that they share.
        for name in sorted(module.__all__, key=lambda name: (name.removeprefix("Async"), len(name))):
            yield module.__name__, name, getattr(module, name)


def members(cls):
    """Returns the public methods and properties that our own code gives a class, inherited ones first."""
    found = {}
    # Methods that implement another library's interface, such as httpx's, are that library's to describe.
    foreign = {name for base in cls.__mro__ if not _is_ours(base) for name in vars(base)}
    for base in reversed(cls.__mro__):
        if _is_ours(base):
            for name, member in vars(base).items():
                function = getattr(member, "fget", None) or getattr(member, "func", member)
                if (
                    inspect.isfunction(function)
                    and (name[0] != "_" or name in _SPECIAL)
                    and name not in foreign
                ):
                    found[name] = function, function is not member
    return found


def render():
    parts, described = [_INTRODUCTION, "| Module | Names |\n|---|---|"], {}
    for module in MODULES:
        links = (f"[`{name}`](#{name.lower()})" for own, name, _ in public() if own == module)
        parts[-1] += f"\n| `{module}` | {', '.join(links)} |"
    for module in MODULES:
        parts += [f"## {module}", _markdown(importlib.import_module(module).__doc__.split("\n\n")[0])]
        for own, name, value in public():
            if own == module:
                parts.append(f"### {name}")
                parts += _class(name, value, described) if inspect.isclass(value) else _function(name, value)
    page = "\n\n".join(part.strip() for part in parts if part.strip())
    return f"{page}\n\n## Names in the signatures\n\n{_aliases(page)}\n"


def _aliases(page):
    """Returns the definitions of the type aliases and constants that the page's signatures use."""
    files = [*sorted(ROOT.glob("core/**/*.py")), *sorted(ROOT.glob("clients/python/ldp_aimd/**/*.py"))]
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    defined = dict(re.findall(r"(?m)^([A-Z]\w*) = (.*)", source))
    text, used = "".join(re.findall(r"(?s)```py\n.*?```", page)), set()
    while new := set(re.findall(r"(?<![.\w])\w+", text)) & defined.keys() - used:
        used |= new
        text = " ".join(defined[name] for name in new)
    return "```py\n" + "\n".join(f"{name} = {defined[name]}" for name in sorted(used)) + "\n```"


def _is_ours(value):
    return value.__module__.startswith("ldp_aimd")


def _class(name, cls, described):
    if issubclass(cls, Exception):
        bases = " and ".join(f"`{base.__name__}`" for base in cls.__bases__)
        return [_markdown(cls.__doc__), f"It is a subclass of {bases}."]
    parts, init = [_markdown(cls.__doc__)], cls.__init__
    if dataclasses.is_dataclass(cls):
        parts.insert(0, _code(name, _fields(cls)))
    # An object that only the package makes has no documented constructor.
    elif inspect.isfunction(init) and _is_ours(init) and init.__doc__:
        if described.setdefault(init, name) == name:
            parts += _function(name, init, returns=False)
        else:
            parts.append(f"It takes the arguments of [`{described[init]}`](#{described[init].lower()}).")
    shared = {}
    for key, (function, is_property) in members(cls).items():
        if (owner := described.setdefault(function, name)) != name:
            shared.setdefault(owner, []).append(f"`{key}`")
        elif is_property:
            kind = _annotation(_definition(function).returns)
            parts += [f"#### {name}.{key}", f"A property of type `{kind}`. {_markdown(function.__doc__)}"]
        else:
            parts += [f"#### {name}.{key}".replace("__", r"\_\_"), *_function(key, function)]
    first = next((place for place, part in enumerate(parts) if part.startswith("####")), len(parts))
    for owner, keys in shared.items():
        parts.insert(first, f"These are the same as in [`{owner}`](#{owner.lower()}): {', '.join(keys)}.")
    return parts


def _function(name, function, returns=True):
    node = _definition(function)
    arguments = node.args
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults
    listed = [_argument(*each) for each in zip(positional, defaults, strict=True) if each[0].arg != "self"]
    if arguments.vararg or arguments.kwonlyargs:
        listed.append("*" + (_argument(arguments.vararg, None) if arguments.vararg else ""))
    listed += map(_argument, arguments.kwonlyargs, arguments.kw_defaults)
    if arguments.kwarg:
        listed.append("**" + _argument(arguments.kwarg, None))
    result = f" -> {_annotation(node.returns)}" if returns and node.returns else ""
    return [
        _code("async " * isinstance(node, ast.AsyncFunctionDef) + name, listed, result),
        _markdown(function.__doc__),
    ]


def _fields(cls):
    fields = dataclasses.fields(cls)
    listed = [f.name if f.default is dataclasses.MISSING else f"{f.name}={f.default!r}" for f in fields]
    return ["*", *listed] if fields[0].kw_only else listed


def _definition(function):
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


def _argument(argument, default):
    text = argument.arg + (f": {_annotation(argument.annotation)}" if argument.annotation else "")
    return text if default is None else f"{text} = {ast.unparse(default)}"


def _annotation(node):
    return node.value if isinstance(getattr(node, "value", None), str) else ast.unparse(node)


def _code(name, arguments, result=""):
    line = f"{name}({', '.join(arguments)}){result}"
    if len(line) > _WIDTH:
        line = f"{name}(\n" + "".join(f"    {each},\n" for each in arguments) + f"){result}"
    return f"```py\n{line}\n```"


def _markdown(docstring):
    """Turns the sections of a Google-style docstring into lists."""

    def section(match):
        items = re.sub(r"\n {8,}", "\n  ", match[2])
        return f"{match[1].replace('Args', 'Arguments')}:\n" + re.sub(r"\n {4}(\S+):", r"\n- `\1`:", items)

    return re.sub(
        r"(?m)^(Args|Attributes|Raises):((?:\n {4}.*)+)", section, inspect.cleandoc(docstring or "")
    )


if __name__ == "__main__":
    page_path().write_text(render(), encoding="utf-8")
