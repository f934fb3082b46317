FROM python:3.11-slim AS build
# For Arm, pyamg and mat-io come only as source. The compiler stays behind in this stage.
RUN apt-get update && apt-get install --yes --no-install-recommends g++
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY romsieve romsieve
COPY app app
COPY worker worker
COPY core core
# `fast` is empty where its solver does not run, and `fmu` gives FMUs their binaries. `PACKAGE=.` leaves both out.
ARG PACKAGE=".[fast,fmu]"
RUN python -m venv /opt/romsieve && /opt/romsieve/bin/pip install --no-cache-dir -c constraints.txt "$PACKAGE"

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home romsieve && install -d -o romsieve /data
COPY --from=build /opt/romsieve /opt/romsieve
ENV PATH=/opt/romsieve/bin:$PATH ROMSIEVE_HOST=0.0.0.0 ROMSIEVE_DATA_DIR=/data
USER 10001
WORKDIR /home/romsieve
EXPOSE 8000
CMD ["romsieve", "serve"]
