ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ENV PATH=/opt/jpji-bids/bin:$PATH TEMPLATEFLOW_HOME=/opt/templateflow
WORKDIR /src
COPY requirements.lock ./
RUN python3 -m venv /opt/jpji-bids \
    && pip install --no-cache-dir --no-deps --requirement requirements.lock \
    && find /opt/jpji-bids -type d -name tests -prune -exec rm -r {} +
COPY pyproject.toml version README.md LICENSE ./
COPY jpji_bids jpji_bids
RUN pip install --no-cache-dir --no-deps . && pip uninstall --yes pip setuptools
# With 0, the build needs nothing but packages, and the image has no atlases and no meshes but fsaverage5.
ARG FETCH_TEMPLATES=1
RUN mkdir /opt/templateflow \
    && if [ "$FETCH_TEMPLATES" = 1 ]; then python3 -I -m jpji_bids.fetch_atlases; fi \
    && chmod -R a+rX /opt/jpji-bids /opt/templateflow

FROM ${BASE}
LABEL org.opencontainers.image.title="jpji-bids" \
    org.opencontainers.image.licenses="MIT AND CC-BY-SA-4.0 AND LicenseRef-FreeSurfer AND LicenseRef-HCP AND LicenseRef-ICBM152"
COPY --from=build /opt/jpji-bids /opt/jpji-bids
COPY --from=build /opt/templateflow /opt/templateflow
# The texts of the atlases' and meshes' licences are in /opt/templateflow/licences.
COPY run.py version LICENSE jpji_bids/CREDITS.md /
RUN chmod a+rx /run.py && chmod a+r /version /LICENSE /CREDITS.md
# Outside HOME, which Singularity replaces with the host's.
ENV PATH=/opt/jpji-bids/bin:$PATH TEMPLATEFLOW_HOME=/opt/templateflow PYTHONNOUSERSITE=1 LANG=C.UTF-8
# nilearn imports joblib, which would warn where there is no writable /dev/shm. The app does not use it.
ENV JOBLIB_MULTIPROCESSING=0
# -I keeps the host's PYTHONPATH out.
ENTRYPOINT ["/opt/jpji-bids/bin/python3", "-I", "/run.py"]
