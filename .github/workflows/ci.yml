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
