# Builds a release from a tag such as v0.1.0, and attaches its files to a draft. It publishes to no registry.
name: release

on:
  push:
    tags: ["v[0-9]*"]

permissions: {}

jobs:
  packages:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: .github/build versions "$GITHUB_REF_NAME"
      - run: .github/build chart
      - run: .github/build npm
      - run: .github/build python
      - run: .github/build actix
      - uses: actions/upload-artifact@v5
        with:
          name: packages
          path: target/dist/
          if-no-files-found: error

  server:
    needs: packages
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: .github/build server
      - uses: actions/upload-artifact@v5
        with:
          name: server-${{ matrix.runner }}
          path: target/dist/
          if-no-files-found: error

  # The only job that may write, so it runs no code of the repository or of its dependencies.
  draft:
    needs: [packages, server]
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          path: dist
          merge-multiple: true
      - run: sha256sum -- * >../SHA256SUMS
        working-directory: dist
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --verify-tag --generate-notes dist/* SHA256SUMS
        env:
          GH_TOKEN: ${{ github.token }}
