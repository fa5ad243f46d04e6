name: Packages

# Builds what a release holds, and tries each part outside the checkout.
on: workflow_call

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: '1.95'

jobs:
  binaries:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: action/open-kvm
      - name: Build the static binary, and the Debian package from it
        run: |
          packaging/build-static
          packaging/build-deb target/static/headcrash-x86_64-linux
          mkdir "$RUNNER_TEMP/release"
          cp target/static/* target/debian/*.deb "$RUNNER_TEMP/release"
      - name: Try them
        working-directory: ${{ runner.temp }}/release
        run: |
          ./headcrash-x86_64-linux demo --backend kvm
          sudo apt-get update
          sudo apt-get install -y --install-recommends ./headcrash_*.deb
          headcrash doctor
          headcrash demo --backend kvm
      - uses: actions/upload-artifact@v6
        with:
          name: release
          path: ${{ runner.temp }}/release

  crates:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v6
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: packaging/verify-crates
