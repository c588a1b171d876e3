#!/usr/bin/env bash
# Builds keygate with profile-guided optimisation: once with counters, which scripts/train.sh fills,
# and again for what they show. It leaves the program in target/optimised/keygate.
# Any arguments go to rustc, for the last crate alone.
set -euo pipefail
cd "$(dirname "$0")/.."

host=$(rustc --print host-tuple)
out="$(realpath -m "${CARGO_TARGET_DIR:-target}")/optimised"
built="$out/build/$host/release/keygate"

# It has to come from the same LLVM as rustc.
merge=${LLVM_PROFDATA:-$(rustc --print sysroot)/lib/rustlib/$host/bin/llvm-profdata}
[[ -x $merge ]] || rustup component add llvm-tools || merge="$(e2e/fetch.sh llvm)/llvm-profdata"

# With --target, the flags leave build scripts and macros alone.
build() {
  RUSTFLAGS="${RUSTFLAGS:-} $1" cargo rustc --release --locked --package keygate \
    --target "$host" --target-dir "$out/build" -- "${@:2}"
}

rm -rf "$out/counts"
build "-Cprofile-generate=$out/counts" "$@"
scripts/train.sh "$built"
"$merge" merge --output "$out/profile" "$out/counts"
build "-Cprofile-use=$out/profile" "$@"
install "$built" "$out/keygate"
echo "built $out/keygate" >&2
