#!/bin/bash
# Build the image with buildah and run the demo in it. Needs root, buildah and debootstrap, and neither
# a container engine nor an image registry. What it downloads is kept in build/image for the next run.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/build/image
mkdir -p "$work/empty"

if [ ! -d "$work/debian" ]; then
    rm -rf "$work/debian.part"
    debootstrap --variant=minbase --include=python3,python3-venv bookworm "$work/debian.part"
    mv "$work/debian.part" "$work/debian"
fi
for locked in image/*.txt; do
    .venv/bin/pip download --quiet --require-hashes --only-binary :all: --no-deps --python-version 3.11 \
        --dest "$work/wheels" -r "$locked"
done

store=$(mktemp -d)
trap 'rm -rf "$store"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$store/root" --runroot "$store/run" --storage-driver vfs "$@"; }

base=$(buildah from scratch)
buildah add --quiet "$base" "$work/debian" /
buildah commit --quiet --rm "$base" base
buildah build --pull-never --tag ldp-aimd --volume "$work/wheels:/wheels:ro" --build-arg BASE=localhost/base \
    --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels .

container=$(buildah from --pull-never localhost/ldp-aimd)
covers=()
run() { buildah run "${covers[@]}" "$container" -- "$@"; }
expect() { [ "$2" = "$3" ] || { echo "image-check: $1 is '$2', not '$3'" >&2; exit 1; }; }
writable() {
    run find / -xdev \( -path /dev -o -path /proc -o -path /sys -o ! -readable \) -prune \
        -o -writable ! -type l -print | sort | xargs
}

expect "the entry point" "$(buildah inspect --format '{{.OCIv1.Config.Entrypoint}}' "$container")" "[ldp-aimd]"
expect "OpenSSL" "$(run openssl version | cut -d. -f1)" "OpenSSL 3"
expect "the user" "$(run id -u)" 10001
# buildah has no --read-only, so every folder that the image's user could write to is covered.
folders=(/run/lock /tmp /var/lib/ldp-aimd /var/tmp)
expect "what is writable" "$(writable)" "${folders[*]}"
for folder in "${folders[@]}"; do
    covers+=(--volume "$work/empty:$folder:ro")
done
expect "what is still writable" "$(writable)" ""
run ldp-aimd demo --json | .venv/bin/python -c '
import json, sys
result = json.load(sys.stdin)
assert result["broadcast_bits"] == len(result["peak_use"]) * result["steps"] > 0, result
assert all(0.9 < use <= 1 for use in result["peak_use"].values()), result
assert any(agent["epsilon_spent"] for agent in result["agents"].values()), result
print("image-check: user 10001, nothing writable, {steps} steps, cost gap {cost_gap:.2%}".format(**result))
'
