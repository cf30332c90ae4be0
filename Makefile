# Every target sets up what it needs under .venv.
PYTHON ?= python3
BIN := .venv/bin
STUBS ?= .

.PHONY: demo test test-slow lint stubs check-stubs check-install bench figures lock image-check api-docs monitoring
.PHONY: kubernetes-tools test-cluster

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e '.[test,lint,bench]'
	touch $@ .venv/run

# The oldest generator that serves: its stubs load under every protobuf from our floor up.
.venv-stubs/ready:
	$(PYTHON) -m venv .venv-stubs
	.venv-stubs/bin/pip install --quiet grpcio-tools==1.62.3 mypy-protobuf==3.6.0 'setuptools<80'
	touch $@

demo: .venv/run
	$(BIN)/ldp-aimd demo

test: .venv/dev
	$(BIN)/pytest -n 2 -m 'not slow'

test-slow: .venv/dev
	$(BIN)/pytest -n 2 -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/buf lint protos
	$(BIN)/buf breaking protos --against protos/released.binpb

PROTOC = PATH="$(CURDIR)/.venv-stubs/bin:$$PATH" python -m grpc_tools.protoc
ENVOY := services/ldp_aimd_services/agent/envoy
stubs: .venv-stubs/ready
	$(PROTOC) -Iprotos $(foreach kind,python grpc_python,--$(kind)_out=$(STUBS)/clients/python) \
		$(foreach kind,mypy mypy_grpc,--$(kind)_out=quiet:$(STUBS)/clients/python) protos/ldp_aimd/v1/*.proto
	$(PROTOC) -Iservices --python_out=$(STUBS)/services --mypy_out=quiet:$(STUBS)/services $(ENVOY).proto
	{ echo '// Generated from agent.proto by `make stubs`.'; echo 'export default `'; \
		sed -e 's| *//.*||' -e '/^$$/d' protos/ldp_aimd/v1/agent.proto; echo '`;'; } >$(STUBS)/clients/node/contract.js

check-stubs:
	rm -rf build/stubs && mkdir -p build/stubs/clients/python build/stubs/clients/node build/stubs/services
	$(MAKE) stubs STUBS=build/stubs
	diff -r -x __init__.py -x __pycache__ build/stubs/clients/python/ldp_aimd/v1 clients/python/ldp_aimd/v1
	diff build/stubs/clients/node/contract.js clients/node/contract.js
	for kind in py pyi; do diff build/stubs/$(ENVOY)_pb2.$$kind $(ENVOY)_pb2.$$kind || exit; done

check-install:
	PYTHON=$(PYTHON) .ci/check-install

# The peer that the gateway's speed is compared with.
build/portkey/ready:
	npm install --prefix build/portkey --ignore-scripts --no-audit --no-fund @portkey-ai/gateway@1.15.2
	touch $@

figures: .venv/dev build/portkey/ready
	$(BIN)/python -m benchmarks $(ONLY)

bench: .venv/dev
	$(BIN)/python -m benchmarks.speed

# Keeps the versions that are locked already, but for the prices of models; `make lock UPGRADE=--upgrade` moves them all.
LOCK = $(BIN)/uv pip compile --quiet --universal --generate-hashes --no-header --python-version 3.11 $(UPGRADE)
lock: .venv/dev
	$(LOCK) --upgrade-package genai-prices pyproject.toml -o image/requirements.txt
	echo hatchling | $(LOCK) - -o image/build-requirements.txt

image-check: .venv/run
	image/check.sh

api-docs: .venv/dev
	$(BIN)/python tools/api_reference.py

monitoring: .venv/dev
	$(BIN)/python -m monitoring.generate

# A control plane, kubectl, and Helm 4 and 3, from conda-forge. They take 1 GB.
KUBERNETES := build/kubernetes
kubernetes-tools: $(KUBERNETES)/bin/helm build/helm3/bin/helm
build/helm3/bin/helm:
	micromamba create --quiet --yes --prefix $(CURDIR)/build/helm3 --override-channels --channel conda-forge kubernetes-helm=3.19
$(KUBERNETES)/bin/helm:
	micromamba create --quiet --yes --prefix $(CURDIR)/$(KUBERNETES) --override-channels --channel conda-forge \
		kubernetes-server=1.34.3 kubernetes-client=1.34.3 kubernetes-helm=4.2 etcd

test-cluster: .venv/dev kubernetes-tools
	tests/cluster/run
