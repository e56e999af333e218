# Two images that each hold one static program: build with `--target sidecar` or `--target operator`, or `make images`.

# `prebuilt` takes the programs from the build context instead of compiling them. The test cluster does that.
ARG PROGRAMS=compiled

FROM docker.io/library/rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY lock lock
COPY contract contract
COPY service service
COPY sidecar sidecar
COPY operator operator
COPY e2e/bench/driver e2e/bench/driver
# With an explicit target, the flags leave build scripts and macros alone, which cannot be linked statically.
RUN target="$(rustc -vV | sed -n 's/^host: //p')" \
 && RUSTFLAGS='-C target-feature=+crt-static' cargo build --release --locked --workspace --target "$target" \
      --bin zklock --bin zklock-operator \
 && cp "target/$target/release/zklock" "target/$target/release/zklock-operator" /

FROM scratch AS compiled
COPY --from=build /zklock /zklock-operator /

# Docker's legacy builder runs this stage even when nothing uses it, so it names no file that the context may lack.
FROM scratch AS prebuilt
COPY . /

FROM ${PROGRAMS} AS programs

FROM scratch AS operator
LABEL org.opencontainers.image.title=zklock-operator org.opencontainers.image.licenses=Apache-2.0
COPY --from=programs /zklock-operator /zklock-operator
USER 65532:65532
ENTRYPOINT ["/zklock-operator"]

FROM scratch AS sidecar
LABEL org.opencontainers.image.title=zklock org.opencontainers.image.licenses=Apache-2.0
COPY --from=programs /zklock /zklock
USER 65532:65532
ENTRYPOINT ["/zklock"]
