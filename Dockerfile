FROM python:3.13-slim

# For an NVIDIA GPU: --build-arg EXTRAS=plot,cuda12 (or cuda13). JAX's wheels bring the CUDA libraries.
ARG EXTRAS=plot

RUN useradd --create-home --uid 1000 jaxos
USER jaxos
WORKDIR /home/jaxos
ENV PATH=/home/jaxos/venv/bin:$PATH

COPY --chown=jaxos pyproject.toml README.md source/
COPY --chown=jaxos jaxos source/jaxos
RUN python -m venv venv && venv/bin/pip install --no-cache-dir "./source[${EXTRAS}]" && rm -r source

ENTRYPOINT ["jaxos"]
CMD ["--help"]
