# Run this in the repository's root:  docker build -f deploy/Dockerfile -t burstline .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --package burstline

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10800 burstline \
    && install --directory --owner burstline --mode 0700 /var/lib/burstline
COPY --from=build /src/target/release/burstline /usr/local/bin/
USER burstline
ENV BURSTLINE_CONFIG=/etc/burstline/burstline.toml
VOLUME /var/lib/burstline
EXPOSE 10800 8080
ENTRYPOINT ["burstline"]
CMD ["serve"]
