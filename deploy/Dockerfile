# Builds Windrow from source. This file is untested; `up` and Dockerfile.local are the tested way.
#
#   docker build --file deploy/Dockerfile --tag windrow .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package windrow

FROM debian:bookworm-slim
COPY --from=build /source/target/release/windrow /windrow
RUN install --directory --owner=65532 --group=65532 /data
USER 65532:65532
ENV WINDROW_HOST=0.0.0.0 WINDROW_DATA_DIR=/data
VOLUME /data
EXPOSE 5050 5051 5052 5433
ENTRYPOINT ["/windrow"]
CMD ["serve"]
