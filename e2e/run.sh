#!/usr/bin/env bash
# Runs the workspace's test programs side by side, since most tests spend their time waiting.
# Takes a pattern: only the programs whose PACKAGE/NAME matches it are run.
set -euo pipefail
cd "$(dirname "$0")/.."

# The longest go first. Those that compile or need a slow build run at low priority in a lane of their own.
first=(cluster portal manual gateway chart)
slow_lane='^keygate-e2e/(released|packaging)$'

logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT

# Each line is PACKAGE/NAME, the package's folder and the program, with tabs between them.
cargo test --workspace --locked --no-run --message-format json-render-diagnostics |
  jq -r --arg wanted "${1:-.}" '
    select(.profile.test? and .executable) |
    [(.package_id | capture("(?<name>keygate[a-z0-9-]*)@").name) + "/" + .target.name,
      (.manifest_path | rtrimstr("/Cargo.toml")), .executable] as $row |
    select($row[0] | test($wanted)) | [($ARGS.positional | index($row[0] | ltrimstr("keygate-e2e/")) // 99), $row]' \
    --args "${first[@]}" |
  jq -rs 'sort[][1] | @tsv' >"$logs/programs"
[[ -s "$logs/programs" ]] || { echo "no test program matches ${1:-.}" >&2 && exit 2; }

run() {
  local name folder program log
  IFS=$'\t' read -r name folder program <<<"$1"
  log=$(mktemp -p "$logs")
  (cd "$folder" && "$program" --test-threads=4) >"$log" 2>&1 || echo "$name" >>"$logs/failed"
  flock "$logs" sed "1i ==> $name" "$log"
}
export -f run
export logs

lane() {
  # shellcheck disable=SC2016 # The inner shell expands it.
  awk -F'\t' -v slow="$slow_lane" "$1" "$logs/programs" | nice -n "$2" xargs -r -d '\n' -n 1 -P "$3" bash -c 'run "$0"'
}

# shellcheck disable=SC2016 # These are awk's fields.
{
  lane '$1 ~ slow' 19 1 &
  lane '$1 !~ slow' 0 2
}
wait $!

if [[ -e "$logs/failed" ]]; then
  echo "these test programs failed: $(paste -sd ' ' "$logs/failed")" >&2
  exit 1
fi
