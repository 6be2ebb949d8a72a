FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock README.md regions.toml ./
COPY console/ console/
COPY lua/ lua/
COPY migrations/ migrations/
COPY src/ src/
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/build/target,sharing=locked \
    cargo build --release --locked --package homeward-router --bin homeward \
    && cp target/release/homeward /usr/local/bin/homeward

FROM debian:bookworm-slim AS base
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 homeward \
    && useradd --uid 10001 --gid 10001 --no-create-home --shell /usr/sbin/nologin homeward
COPY --from=build /usr/local/bin/homeward /usr/local/bin/homeward

# Geo DNS for docker-compose.multiregion.yml. A new volume takes its owner from the folder made here.
FROM base AS dns
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gdnsd \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o homeward -g homeward /var/lib/homeward/dns
USER 10001:10001
CMD ["gdnsd", "-c", "/var/lib/homeward/dns", "start"]

FROM base AS node
USER 10001:10001
EXPOSE 8081 9081
# Not /readyz: a drained node fails that, yet must keep running to forward requests.
ENV PROBE_URL=http://127.0.0.1:8081/healthz
HEALTHCHECK --interval=10s --timeout=5s --start-period=15s CMD ["sh", "-c", "exec homeward probe \"$PROBE_URL\""]
CMD ["homeward", "--help"]
