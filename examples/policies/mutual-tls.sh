#!/usr/bin/env bash
# Runs the keygate command that it is given, with a Secret and a backend for mutual-tls.yaml.
set -euo pipefail

backend="127.0.0.1:${BACKEND_PORT:-8443}"
dir="$(mktemp -d)"
trap 'jobs -p | xargs kill; wait; rm -r "$dir"' EXIT
trap "exit 0" INT TERM

# One self-signed certificate serves as the backend's certificate, the gateway's client certificate and the CA.
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=bank.test -keyout "$dir/key" -out "$dir/crt" \
  -addext subjectAltName=DNS:bank.test -addext basicConstraints=CA:false 2>/dev/null
openssl s_server -accept "$backend" -cert "$dir/crt" -key "$dir/key" -CAfile "$dir/crt" \
  -Verify 1 -verify_return_error -www >/dev/null 2>&1 &

cat >"$dir/secret.yaml" <<YAML
apiVersion: v1
kind: Secret
metadata:
  name: bank-client
  labels: {keygate.dev/credential: "true"}
data:
  tls.crt: $(openssl base64 -A -in "$dir/crt")
  tls.key: $(openssl base64 -A -in "$dir/key")
YAML
SSL_CERT_FILE="$dir/crt" "$@" "$dir/secret.yaml" --resolve "bank.test=$backend" &
wait "$!"
