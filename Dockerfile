FROM docker.io/library/rust:1.95-bookworm AS compile
WORKDIR /source
COPY . .
# Naming the target keeps the static flag away from build scripts and macros.
RUN target=$(rustc --print host-tuple) \
 && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" \
 && install -D -s "target/$target/release/keygate" /out/keygate \
 && install -m 644 /etc/ssl/certs/ca-certificates.crt /out/

FROM scratch
COPY --from=compile /out/keygate /keygate
COPY --from=compile /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
USER 65532:65532
ENTRYPOINT ["/keygate"]
