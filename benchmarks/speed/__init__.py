"""Speed and memory, each beside a baseline from the same run: `python -m benchmarks.speed [PART...]`."""


def row(title: str, ours: str, baseline: str, ratio: str, target: str) -> None:
    print(f"| {title} | {ours} | {baseline} | {ratio} | {target} |", flush=True)
