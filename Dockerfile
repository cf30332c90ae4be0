# One image for the aggregator, relays and agents. BASE needs python3 (3.11 or later) with venv, and
# OpenSSL 3's command, with which the chart makes certificates.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# For a build without a network: PIP_NO_INDEX=1, and PIP_FIND_LINKS names a mounted folder of wheels.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
WORKDIR /source
COPY image/requirements.txt image/build-requirements.txt ./
RUN python3 -m venv /opt/ldp-aimd \
    && /opt/ldp-aimd/bin/pip install --no-cache-dir --require-hashes --only-binary :all: -r requirements.txt \
    && python3 -m venv /opt/build \
    && /opt/build/bin/pip install --no-cache-dir --require-hashes --only-binary :all: -r build-requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY core core
COPY clients/python clients/python
COPY services services
RUN /opt/build/bin/hatchling build --target wheel \
    && /opt/ldp-aimd/bin/pip install --no-cache-dir --no-index --no-deps dist/*.whl \
    && /opt/ldp-aimd/bin/pip check \
    && /opt/ldp-aimd/bin/pip uninstall --yes pip setuptools

FROM ${BASE}
COPY --from=build /opt/ldp-aimd /opt/ldp-aimd
# The folder for an agent's ledger. A named volume that is mounted there takes over its owner.
RUN install -d -o 10001 -g 10001 /var/lib/ldp-aimd
# More BLAS threads only spin against a container's CPU quota.
ENV PATH=/opt/ldp-aimd/bin:$PATH PYTHONUNBUFFERED=1 OMP_NUM_THREADS=1
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
EXPOSE 7070 7071 7072 7073
ENTRYPOINT ["ldp-aimd"]
CMD ["--help"]
