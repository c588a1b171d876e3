#!/usr/bin/env bash
# Builds a released commit, and prints the folder that holds the `keygate` program and its `source`.
# With `on-todays-crates`, it builds the released `cli/` against the libraries in this checkout.
#
# Both builds reuse the dependencies that the tests have compiled. Cargo does that only if each
# dependency has the same features, so both workspaces get a member that asks for the tests' features.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD

commit=${1:?usage: $0 COMMIT [on-todays-crates]}
export CARGO_BUILD_BUILD_DIR
CARGO_BUILD_BUILD_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
dir="$CARGO_BUILD_BUILD_DIR/released/$commit${2:+-$2}"
mkdir -p "$dir/source"
exec 9>"$dir/lock"
flock 9

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
  echo "the tests need commit $commit: use a Git clone with its history (git fetch --unshallow)" >&2
  exit 1
fi

add_features_member() {
  mkdir -p "$dir/source/features/src"
  touch "$dir/source/features/src/lib.rs"
  cargo metadata --format-version 1 --no-deps | jq -r '
    "[package]\nname = \"features\"\nedition = \"2024\"\n[dependencies]",
    ([.packages[].dependencies[] | select(.source)] | group_by(.name)[] |
      "\(.[0].name) = { version = \"\(.[0].req)\", default-features = \(any(.uses_default_features)), " +
      "features = \(map(.features[]) | unique) }")' >"$dir/source/features/Cargo.toml"
  sed -i 's/^members = \[/&"features", /' "$dir/source/Cargo.toml"
  cp Cargo.lock "$dir/source"
}

# Cargo tells builds of one package apart by their version, so the release gets a version of its own.
build() {
  (cd "$dir/source" && CARGO_TARGET_DIR="$dir/target" cargo build --quiet -p keygate -p features --bin keygate) >&2
  ln -f "$dir/target/debug/keygate" "$dir/keygate"
}

if [[ ${2:-} == on-todays-crates ]]; then
  git archive "$commit" cli | tar -x -C "$dir/source"
  sed -i "s/^version.workspace = true/version = \"0.0.0-$commit-cli\"/" "$dir/source/cli/Cargo.toml"
  # The links have the libraries' usual paths, so cargo finds the libraries compiled already.
  for manifest in */Cargo.toml; do
    [[ $manifest == cli/* ]] || ln -sfn "$checkout/${manifest%/*}" "$dir/source/${manifest%/*}"
  done
  cp Cargo.toml "$dir/source"
  add_features_member
  build
elif [[ ! -x "$dir/keygate" ]]; then
  echo "building keygate $commit (once)" >&2
  # Biome refuses a second configuration anywhere under the checkout.
  git archive "$commit" | tar -x -C "$dir/source" --exclude biome.json
  sed -i -e "s/version = \"0.1.0\"/version = \"0.0.0-$commit\"/" -e 's/, "e2e"]/]/' "$dir/source/Cargo.toml"
  add_features_member
  CARGO_INCREMENTAL=0 build
fi
echo "$dir"
