# UNTESTED: this image has never been built or run. The package that it installs is tested.
# docs/how-to/install.md says how to use it.

FROM docker.io/library/rust:1.95-bookworm AS build
COPY . /source
RUN /source/packaging/build-deb

FROM docker.io/library/debian:bookworm-slim
# The secrets that the package makes must not end up in an image.
RUN --mount=type=bind,from=build,source=/source/target/debian,target=/packages \
    apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates /packages/radgate_*.deb \
    && rm -rf /etc/radgate /var/lib/apt/lists/* \
    && install -d -o radgate -g radgate -m 750 /etc/radgate
USER radgate
VOLUME /etc/radgate
EXPOSE 1812/udp 1813/udp
ENTRYPOINT ["radgate"]
CMD ["serve", "-d", "/etc/radgate"]
