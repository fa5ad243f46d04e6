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
      # --privileged: for /dev/kvm, and for the test that hides it in a mount namespace.
      # --shm-size: for Chromium.
      options: --privileged --shm-size 1g
    steps:
      - uses: actions/checkout@v6
      - run: rustup component add clippy rustfmt
      - uses: Swatinem/rust-cache@v2
      - run: bash .ci/run

  packages:
    uses: ./.github/workflows/packages.yml

  action:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
      - run: images/boot/build careful.elf
      - name: Audit a driver with a flaw
        id: audit
        continue-on-error: true
        uses: ./
        with:
          args: --kernel careful.elf --append drops-write --disk size=1M,bus=ide
      - name: The step failed, and left its page
        env:
          OUTCOME: ${{ steps.audit.outcome }}
          STATUS: ${{ steps.audit.outputs.status }}
          FOLDER: ${{ steps.audit.outputs.folder }}
        run: test "$OUTCOME $STATUS" = "failure 1" && grep -q write-error "$FOLDER/audit.html"
      - name: Use the action again, on a driver without the flaw
        id: again
        uses: ./
        with:
          args: --kernel careful.elf --disk "size=1M,bus=ide"
      - name: It has an artifact of its own
        env:
          ARTIFACT: ${{ steps.again.outputs.artifact-name }}
        run: test "$ARTIFACT" = headcrash-audit-2

  musl:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    env:
      RUSTUP_TOOLCHAIN: '1.95'
    steps:
      - uses: actions/checkout@v6
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --target x86_64-unknown-linux-musl
      - run: cargo check --locked --workspace --all-targets --target x86_64-unknown-linux-musl
