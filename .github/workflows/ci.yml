name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    # .ci/run needs root, which a container gives, and Debian has Chromium as an ordinary package. SYS_ADMIN, with
    # AppArmor off, lets the tests mount a small disk and give SLURM a host name. --init reaps the killed workers.
    container:
      image: python:3.11-bookworm
      options: --init --cap-add SYS_ADMIN --security-opt apparmor=unconfined
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  # This job has not been run yet. Tests that need Linux, SLURM or root are not among the quick ones, or skip.
  macos:
    runs-on: macos-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: brew install libomp
      - run: make test-quick demo
