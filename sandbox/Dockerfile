ARG PYTHON_IMAGE=python:3.11-slim
FROM ${PYTHON_IMAGE}

# The root file system is read-only at run time, so whatever is not compiled here is compiled on every import.
RUN python3 -m compileall -qq -x 'test|lib2to3' "$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" \
  && python3 -m venv /opt/paddock
ENV PATH=/opt/paddock/bin:$PATH

COPY requirements.txt /opt/paddock/
RUN pip install --no-cache-dir --only-binary :all: --requirement /opt/paddock/requirements.txt

# More libraries, as pip takes them: --build-arg EXTRA_PACKAGES="polars duckdb"
ARG EXTRA_PACKAGES=""
RUN if [ -n "$EXTRA_PACKAGES" ]; then pip install --no-cache-dir $EXTRA_PACKAGES; fi

COPY paddock_sandbox /opt/paddock/src/paddock_sandbox
RUN echo /opt/paddock/src > "$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/paddock.pth" \
  && python -m compileall -q /opt/paddock/src \
  && chmod -R a+rX /opt/paddock/src \
  && install -d -m 1777 /workspace

# A pod runs it under a UID of its own.
USER 65532:65532
WORKDIR /workspace
EXPOSE 7070
ENTRYPOINT ["python", "-P", "-m", "paddock_sandbox"]
