name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    # The tests boot Debian's kernel and use its packages, so they run in Debian.
    container:
      image: rust:1.95-bookworm
      # For /dev/kvm, and for the test that hides it in a mount namespace.
      options: --privileged
    steps:
      - uses: actions/checkout@v4
      - run: rustup component add clippy rustfmt
      - uses: Swatinem/rust-cache@v2
      - run: bash .ci/run

  package:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: rustup default 1.95
      - name: Let this user open /dev/kvm
        run: sudo chown "$USER" /dev/kvm
      - name: Build and install the Debian package
        run: sudo apt-get install -y "$(packaging/build-deb)"
      - name: Run it outside the checkout
        working-directory: ${{ runner.temp }}
        run: headcrash doctor && headcrash demo
      - uses: actions/upload-artifact@v4
        with:
          name: headcrash-deb
          path: target/debian/*.deb
