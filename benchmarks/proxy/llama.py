"""The proxy's count of tokens beside a real server's own: llama.cpp with a small model, through both SDKs.

It installs llama.cpp from conda-forge, and downloads the model from Hugging Face. The reference is the
server's own metrics, and not the usage in its answers. Its cache of prompts is off, since those metrics
leave out cached tokens. They count a prompt once for each choice, and a bill counts it once.
"""

import functools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import anthropic
import openai

from tests.support.llm import HELLO, Proxy, aggregator
from tests.support.programs import need
from tests.support.services import free_address, get, until

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
POOL = "\n".join(
    f'resources.{side}_tokens = {{ capacity = 1e6, per = "1s" }}' for side in ("input", "output")
)
LIMIT = 24


def install(folder):
    if not (server := folder / "env/bin/llama-server").exists():
        create = ["create", "--yes", "--quiet", "--prefix", folder / "env", "--channel", "conda-forge"]
        subprocess.run([need("micromamba"), *create, "llama.cpp=*=cpu*"], check=True)
    if not (model := folder / "model.gguf").exists():
        pip = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]
        packages = ["gguf", "huggingface_hub", "ml_dtypes", "safetensors"]
        subprocess.run([*pip, "--target", folder / "packages", *packages], check=True)
        convert = [sys.executable, Path(__file__).with_name("gguf_model.py"), MODEL, model]
        subprocess.run(convert, env=os.environ | {"PYTHONPATH": str(folder / "packages")}, check=True)
    return server, model


def calls(proxy):
    """Yield each kind of call, as a name and a function of whether to stream."""
    client = openai.OpenAI(base_url=f"{proxy.url}/v1", api_key="key")
    ask = {"model": "smol", "messages": HELLO, "max_tokens": LIMIT}
    chat = functools.partial(client.chat.completions.create, seed=1, **ask)
    yield "chat", chat
    yield "chat, n=2", functools.partial(chat, n=2)
    yield "chat, n=2, stopped early", functools.partial(chat, n=2, stop=[" the", ","])
    yield (
        "completions",
        functools.partial(client.completions.create, model="smol", prompt="A", max_tokens=LIMIT),
    )
    yield (
        "responses",
        functools.partial(client.responses.create, model="smol", input=HELLO, max_output_tokens=LIMIT),
    )
    messages = anthropic.Anthropic(base_url=proxy.url, api_key="key").messages
    yield "Anthropic's messages", functools.partial(messages.create, **ask)

    def native(stream):
        return [proxy.ask("/proxy/v/completion", {"prompt": "A river", "n_predict": LIMIT, "stream": stream})]

    yield "/completion", native


def counts(proxy, address):
    """Return the input and the output so far, by the proxy and then by the server."""
    until(lambda: proxy.metrics()("ldp_aimd_proxy_running_calls") == 0)
    metrics = get(f"http://{address}/metrics")[1]
    theirs = [
        re.search(rf"^llamacpp:{name}_total (\S+)", metrics, re.M)[1]
        for name in ("prompt_tokens", "tokens_predicted")
    ]
    return [round(float(each)) for each in (proxy.used("input_tokens"), proxy.used("output_tokens"), *theirs)]


def compare(folder):
    """Print both counts for each kind of call, and return whether all that can agree do."""
    server, model = install(Path(folder).resolve())
    host, port = (address := free_address()).split(":")
    flags = ["--host", host, "--port", port, "--parallel", "2", "--threads", "1", "--ctx-size", "2048"]
    command = [server, "--model", model, *flags, "--metrics", "--no-cache-prompt"]
    agree = True
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            until(lambda: get(f"http://{address}/health")[0] == 200)
            with (
                tempfile.TemporaryDirectory() as scratch,
                aggregator(scratch, p=POOL) as serving,
                Proxy(serving, f"http://{address}") as proxy,
            ):
                for name, call in calls(proxy):
                    for stream in False, True:
                        before = counts(proxy, address)
                        list(call(stream=stream))
                        used = [new - old for old, new in zip(before, counts(proxy, address), strict=True)]
                        used[2] //= 2 if "n=2" in name else 1
                        print(f"{name + ', streamed' * stream:36} ours {used[:2]}, the server's {used[2:]}")
                        # A whole answer reports only its first choice, so the rest is estimated.
                        agree &= used[:2] == used[2:] or ("early" in name and not stream)
        finally:
            process.terminate()
    return agree
