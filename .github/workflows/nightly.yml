# Runs every check, and the rolling upgrade from the last release.
name: nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions: {}

jobs:
  all:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # The upgrade builds the last release from its commit.
          fetch-depth: 0
      - run: ./run test all
      - run: ./run test upgrade
