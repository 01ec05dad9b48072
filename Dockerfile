# docker build -t steadyflow .
# docker run --rm -it --privileged steadyflow        (without --privileged the demo simulates)
FROM debian:12-slim

WORKDIR /opt/steadyflow
COPY . .
RUN bash scripts/install.sh && rm -rf /var/lib/apt/lists/* /root/.cache

ENV PATH=/opt/steadyflow/.venv/bin:$PATH LANG=C.UTF-8
CMD ["steadyflow", "demo"]
