#!/usr/bin/env bash
# Builds etcd, kube-apiserver, kube-controller-manager, kubectl and helm, once
# for each go.sum, and prints the folder that holds them.
set -euo pipefail
cd "$(dirname "$0")"

version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' go.mod)
dir="${XDG_CACHE_HOME:-$HOME/.cache}/keygate/control-plane-$(cksum <go.sum | cut -d' ' -f1)"
mkdir -p "$dir"

build() {
  local name=$1 package=$2
  [[ -x "$dir/$name" ]] && return
  if [[ -x "${KUBEBUILDER_ASSETS:-/nonexistent}/$name" ]]; then
    cp "$KUBEBUILDER_ASSETS/$name" "$dir/$name"
    return
  fi
  if ! command -v go >/dev/null; then
    echo "go is needed to build $name: install Go 1.26 or later from https://go.dev/dl" >&2
    exit 1
  fi
  echo "building $name (once; all five programs take about ten minutes)" >&2
  CGO_ENABLED=0 go build -o "$dir/$name.$$" \
    -ldflags "-s -w -X k8s.io/component-base/version.gitVersion=$version" "$package"
  mv "$dir/$name.$$" "$dir/$name"
}

build etcd go.etcd.io/etcd/server/v3
build kubectl k8s.io/kubernetes/cmd/kubectl
build kube-apiserver k8s.io/kubernetes/cmd/kube-apiserver
build kube-controller-manager k8s.io/kubernetes/cmd/kube-controller-manager
build helm helm.sh/helm/v4/cmd/helm
echo "$dir"
