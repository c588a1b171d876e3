#!/usr/bin/env bash
# Installs, from Debian's packages, whichever programs `make test`, `make lint`, `make release` or `make bench` lacks.
set -euo pipefail

# Each is PROGRAM:PACKAGE.
case "${1:-}" in
quick | test)
  wanted=(curl:curl redis-server:redis-server redis-cli:redis-tools haproxy:haproxy nginx:nginx-light
    uwsgi_python3:uwsgi-plugin-python3 promtool:prometheus openssl:openssl pip3:python3-pip git:git jq:jq)
  [[ $1 == quick ]] || wanted+=(lua5.1:lua5.1 buildah:buildah npm:npm chromium:chromium chromedriver:chromium-driver)
  ;;
lint) wanted=(shellcheck:shellcheck pip3:python3-pip npm:npm) ;;
release) wanted=(nginx:nginx-light h2load:nghttp2-client redis-server:redis-server openssl:openssl) ;;
bench) wanted=(curl:curl nginx:nginx-light haproxy:haproxy wrk:wrk h2load:nghttp2-client
  taskset:util-linux pip3:python3-pip redis-server:redis-server redis-cli:redis-tools npm:npm) ;;
*)
  echo "usage: $0 quick|test|lint|release|bench" >&2
  exit 2
  ;;
esac

missing=()
for pair in "${wanted[@]}"; do
  PATH="$PATH:/usr/sbin" command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
done
[[ ${#missing[@]} -eq 0 ]] && exit

if ! command -v apt-get >/dev/null; then
  echo "install these, then run this again: ${missing[*]}" >&2
  exit 1
fi
echo "installing ${missing[*]}" >&2
as_root=(env DEBIAN_FRONTEND=noninteractive)
[[ $EUID -eq 0 ]] || as_root=(sudo "${as_root[@]}")
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
