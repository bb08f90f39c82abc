name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    name: ${{ matrix.mode }}
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        mode: [native, user, system, lint]
    steps:
      - uses: actions/checkout@v4
      - name: Install Rust
        run: |
          rustup toolchain install 1.95 --profile minimal --component clippy,rust-src,rustfmt
          rustup default 1.95
      - name: Install packages, and allow user namespaces
        if: matrix.mode == 'native'
        run: |
          sudo apt-get update
          sudo apt-get install --yes bubblewrap musl-tools pkgconf uidmap
          sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      - uses: actions/cache@v4
        with:
          path: ~/.cache/bareclone
          key: ${{ matrix.mode }}-${{ hashFiles('tests/*.txt', 'tests/driver/src/setup/*', '.github/workflows/*') }}
      - run: tests/run ${{ matrix.mode }}
      - uses: actions/upload-artifact@v4
        if: failure()
        with:
          name: logs-${{ matrix.mode }}
          path: target/run/logs
