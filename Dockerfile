FROM docker.io/library/rust:1.95-bookworm AS compile
WORKDIR /source
COPY . .
# The flag goes to the last crate alone, which is where the program is linked.
RUN cargo rustc --release --locked --package keygate -- -C target-feature=+crt-static \
 && install -D -s target/release/keygate /out/keygate \
 && install -m 644 /etc/ssl/certs/ca-certificates.crt /out/

FROM scratch
COPY --from=compile /out/keygate /keygate
COPY --from=compile /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
USER 65532:65532
ENTRYPOINT ["/keygate"]
