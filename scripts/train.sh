#!/usr/bin/env bash
# Gives a keygate the benchmark's kinds of call, on loopback, and fails if any goes wrong. Code that
# this never runs is optimised for size, so it also runs the planner, the portal and the import.
# Takes the program. TRAINING_PORT is the first of six free ports, and TRAINING_CALLS the size of a load.
set -euo pipefail
keygate=$(realpath "$1")
checkout=$(realpath "$(dirname "$0")/..")
first=${TRAINING_PORT:-18480} calls=${TRAINING_CALLS:-40000}
http=127.0.0.1:$first https=127.0.0.1:$((first + 1)) portal=127.0.0.1:$((first + 2))
backend=127.0.0.1:$((first + 3)) backend2=127.0.0.1:$((first + 4)) redis=$((first + 5))

cd "$(mktemp -d)"
trap 'jobs -p | xargs -r kill; wait; rm -rf "$PWD"' EXIT
chmod a+rx .

openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=training \
  -keyout tls.key -out tls.crt 2>/dev/null
for _ in {1..64}; do printf '%-1010sAcme Internal ' 'Some words.'; done >large
for _ in {1..500}; do
  printf 'data: {"model":"m","choices":[{"index":0,"delta":{"content":"word "}}]}\n\n'
done >events
printf 'data: {"model":"m","choices":[],"usage":{"prompt_tokens":9,"completion_tokens":500}}\n\n' >>events
printf '{"messages":[%s{"role":"user","content":"End."}],"max_tokens":1024,"stream":true,"model":"m"}' \
  "$(for _ in {1..10}; do printf '{"role":"user","content":"%-170s"},' 'Some words.'; done)" >prompt
cat >nginx.conf <<EOF
daemon off; master_process off; pid pid; events {}
http {
  access_log off; keepalive_requests 1000000000; client_body_temp_path temp; proxy_temp_path temp;
  fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
  server {
    listen $backend; listen $backend2 http2; root .;
    location / { return 200 '$(printf '%256s' x)'; }
    location = /large {}
    location = /v1/chat/completions { error_page 418 =200 /events; return 418; }
    location = /events { default_type text/event-stream; }
  }
}
EOF
PATH=$PATH:/usr/sbin nginx -p . -e stderr -c nginx.conf &
redis-server --bind 127.0.0.1 --port $redis --save '' >/dev/null &

subscriptions=2000
for number in $(seq $subscriptions); do
  printf -- '---\n{apiVersion: v1, kind: Secret, metadata: {name: s%d}, stringData: {primaryKey: k%031d}}\n' "$number" "$number"
  printf -- '---\n{apiVersion: keygate.dev/v1alpha1, kind: Subscription, metadata: {name: s%d},' "$number"
  printf ' spec: {scope: {product: {name: all}}, keys: {from: {secretName: s%d}}}}\n' "$number"
done >subscriptions.yaml
key="Ocp-Apim-Subscription-Key: k$(printf %031d 1)"
# shellcheck source=/dev/null
. "$checkout/examples/policies/callers.env"

# Takes the status's class, a share of the usual load, a URL, and h2load's flags.
load() {
  local report count=$((calls / $2 + 64))
  case $3 in
  *=) seq -f "$3k%031g" $subscriptions >urls ;;
  *) echo "$3" >urls ;;
  esac
  report=$(timeout 300 h2load -n "$count" -i urls -H 'user-agent: training' "${@:4}")
  [[ $report == *" $count $1"* ]] || { echo "$3: $report" >&2 && exit 1; }
}

# Takes the flags of `keygate dev`.
start() {
  : >log
  "$keygate" dev "$checkout/scripts/training.yaml" "$checkout/examples/policies/setting/login.yaml" \
    subscriptions.yaml --state-dir state --workers 1 --listen "$http" --portal-listen "$portal" \
    --tls-listen "$https" --tls-cert tls.crt --tls-key tls.key \
    --resolve "backend=$backend,backend2=$backend2,login=$http" "$@" >log 2>&1 &
  gateway=$!
  for _ in {1..600}; do
    grep -q 'Api default/login can be called' log && return
    kill -0 $gateway || break
    sleep 0.1
  done
  cat log >&2 && exit 1
}

h1=(--h1 -c 64 -H "$key") h2=(-c 8 -m 8 -H "$key")
start --access-log off --usage off
load 2xx 1 "http://$http/plain/small" "${h1[@]}"
load 2xx 1 "http://$http/plain/small?subscription-key=" --h1 -c 64
load 4xx 1 "http://$http/plain/small" --h1 -c 64 -H "${key}0"
load 2xx 1 "http://$http/plain/small" "${h2[@]}"
load 2xx 1 "http://$http/plain/small?subscription-key=" -c 4 -m 16
load 2xx 1 "http://$http/http2/small" "${h2[@]}"
load 2xx 2 "https://$https/plain/small" "${h1[@]}"
load 2xx 4 "http://$http/plain/large" "${h1[@]}"
for api in computed cached pool; do load 2xx 4 "http://$http/$api/small" "${h1[@]}"; done
load 2xx 4 "http://$http/guard/small" "${h1[@]}" -d prompt
load 2xx 20 "http://$http/replace/large" "${h1[@]}"
load 2xx 100 "http://$http/llm/v1/chat/completions" "${h1[@]}" -d prompt
load 2xx 100 "http://$portal/" --h1 -c 4
kill $gateway && wait $gateway

OTEL_EXPORTER_OTLP_ENDPOINT=http://$backend OTEL_TRACES_SAMPLER=traceidratio OTEL_TRACES_SAMPLER_ARG=0.1 \
  start --usage on --redis-url "redis://127.0.0.1:$redis" --redis-timeout-ms 20000
load 2xx 1 "http://$http/plain/small" "${h1[@]}"
load 2xx 2 "http://$http/limited/small" "${h1[@]}" -H "$GOLD"
load 2xx 1 "https://$https/limited/small?subscription-key=" -c 4 -m 16 -H "$GOLD"
kill $gateway && wait $gateway

"$keygate" import azure "$checkout/examples/azure/export" --output imported >/dev/null
