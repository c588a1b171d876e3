FROM docker.io/library/rust:1.95-bookworm AS compile
WORKDIR /source
COPY e2e/install.sh e2e/
RUN e2e/install.sh release && rustup component add llvm-tools
COPY . .
# The flag goes to the last crate alone, which is where the program is linked.
RUN scripts/release.sh -C target-feature=+crt-static \
 && install -D -s target/optimised/keygate /out/keygate \
 && install -m 644 /etc/ssl/certs/ca-certificates.crt /out/

FROM scratch
COPY --from=compile /out/keygate /keygate
COPY --from=compile /out/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
USER 65532:65532
ENTRYPOINT ["/keygate"]
