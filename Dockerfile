FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /src/
COPY bugsda /src/bugsda
COPY templates /src/templates
COPY configs /src/configs
RUN pip install --no-cache-dir /src && rm -r /src && install -d -o 1000 -g 1000 /data
# Apptainer mounts the user's home, whose Python packages must not replace the image's.
ENV PYTHONNOUSERSITE=1
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["bugsda"]
CMD ["--help"]
