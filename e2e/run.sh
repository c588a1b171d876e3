#!/usr/bin/env bash
# Runs the workspace's test programs side by side, since most tests spend their time waiting.
# Takes a pattern: only the programs whose PACKAGE/NAME matches it are run.
set -euo pipefail
cd "$(dirname "$0")/.."

# The longest go first, and those that need Argo CD go last, since it may still be building.
first=(cluster portal gateway counters)
last=(manual argocd)

logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT

# Each line is PACKAGE/NAME, the package's folder and the program, with tabs between them.
cargo test --workspace --locked --no-run --message-format json-render-diagnostics |
  jq -r --arg wanted "${1:-.}" --arg first "${first[*]}" --arg last "${last[*]}" '
    def place($names): . as $name | $names | split(" ") | index($name);
    select(.profile.test? and .executable) |
    [(.package_id | capture("(?<name>keygate[a-z0-9-]*)@").name) + "/" + .target.name,
      (.manifest_path | rtrimstr("/Cargo.toml")), .executable] as $row |
    select($row[0] | test($wanted)) | $row[0] | ltrimstr("keygate-e2e/") |
    [place($first) // (place($last) // -50) + 100, $row]' |
  jq -rs 'sort[][1] | @tsv' >"$logs/programs"
[[ -s "$logs/programs" ]] || { echo "no test program matches ${1:-.}" >&2 && exit 2; }

# Tests that wait for a build would keep their pods running, so the releases are built first.
if grep -qE '^keygate-e2e/(cluster|released)\b' "$logs/programs"; then
  e2e/control-plane/build.sh >/dev/null &
  for commit in ffef0aa 5fc2e3e; do e2e/released.sh "$commit" >/dev/null; done
  wait $!
fi

run() {
  local name folder program log started=$SECONDS
  IFS=$'\t' read -r name folder program <<<"$1"
  log=$(mktemp -p "$logs")
  (cd "$folder" && "$program" --test-threads=4) >"$log" 2>&1 || echo "$name" >>"$logs/failed"
  flock "$logs" sed "1i ==> $name, $((SECONDS - started)) s" "$log"
}
export -f run
export logs

# shellcheck disable=SC2016 # The inner shell expands it.
xargs -d '\n' -n 1 -P 2 bash -c 'run "$0"' <"$logs/programs"

if [[ -e "$logs/failed" ]]; then
  echo "these test programs failed: $(paste -sd ' ' "$logs/failed")" >&2
  exit 1
fi
