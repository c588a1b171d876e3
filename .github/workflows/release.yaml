# A tag like v0.2.0 pushes the image and the chart to this repository's packages.
name: Release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  ci:
    uses: ./.github/workflows/ci.yaml
  release:
    needs: ci
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - name: Push the image and the chart
        env:
          TOKEN: ${{ github.token }}
        run: |
          version=${GITHUB_REF_NAME#v}
          image=ghcr.io/${GITHUB_REPOSITORY,,}
          grep -qx "version = \"$version\"" Cargo.toml || { echo "the tag is not the version in Cargo.toml"; exit 1; }
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker build --tag "$image:$version" .
          docker push "$image:$version"
          sed -i -e '/No image is published/d' -e "s|repository: localhost/keygate|repository: $image|" charts/keygate/values.yaml
          helm package charts/keygate --version "$version" --app-version "$version"
          helm push "keygate-$version.tgz" "oci://$image/charts"
