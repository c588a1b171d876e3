#!/usr/bin/env bash
# Gets etcd, kube-apiserver, kube-controller-manager, kubectl and helm, once, and prints the folder that
# holds them. Where micromamba is installed, all but etcd come prebuilt from conda-forge. Otherwise, or
# with the argument `newest`, Kubernetes is built from the Go modules in go.mod, which are newer.
set -euo pipefail
cd "$(dirname "$0")"

version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' go.mod)
built="${XDG_CACHE_HOME:-$HOME/.cache}/keygate/control-plane-$(cksum <go.sum | cut -d' ' -f1)"
dir="$built/${1:-usual}"
mkdir -p "$dir"
exec 9>"$dir/lock"
flock 9

prebuilt=
if command -v micromamba >/dev/null; then prebuilt=$(../fetch.sh kubernetes); fi

# Takes a program's name, its Go package, and the folder that may hold it prebuilt.
get() {
  local name=$1 package=$2 folder
  [[ -x "$dir/$name" ]] && return
  for folder in "${KUBEBUILDER_ASSETS:-}" "${3:-}" "$built"; do
    if [[ -n $folder && -x "$folder/$name" ]]; then
      ln -sf "$folder/$name" "$dir/$name"
      return
    fi
  done
  if ! command -v go >/dev/null; then
    echo "go is needed to build $name: install Go 1.26 or later from https://go.dev/dl" >&2
    exit 1
  fi
  echo "building $name (once)" >&2
  CGO_ENABLED=0 go build -o "$built/$name.$$" -gcflags all=-dwarf=false \
    -ldflags "-s -w -X k8s.io/component-base/version.gitVersion=$version" "$package"
  mv "$built/$name.$$" "$built/$name"
  ln -sf "$built/$name" "$dir/$name"
}

get etcd go.etcd.io/etcd/server/v3
get helm helm.sh/helm/v4/cmd/helm "$prebuilt"
if [[ ${1:-} == newest ]]; then prebuilt=; fi
for name in kubectl kube-apiserver kube-controller-manager; do
  get "$name" "k8s.io/kubernetes/cmd/$name" "$prebuilt"
done
echo "$dir"
