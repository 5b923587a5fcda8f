name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # weekly, since a new release of JAX can break the newest end
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  check:
    name: ${{ matrix.command }} (Python ${{ matrix.end.python }}, JAX ${{ matrix.end.jax }})
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        command: [make lint, make test, make test-slow, make test-exhaustive, make docs, .ci/wheel]
        end:
          - { python: "3.11", jax: "0.9.2" }
          - { python: "3.15", jax: newest }
    env:
      # The outside data in ../shared may not be redistributed. Their tests skip here, and say so.
      WITHOUT_SHARED: "true"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.end.python }}
          cache: pip
          cache-dependency-path: pyproject.toml
      - name: Hold JAX at the oldest release allowed
        if: matrix.end.jax != 'newest'
        env:
          VERSION: ${{ matrix.end.jax }}
        run: |
          printf 'jax==%s\njaxlib==%s\n' "$VERSION" "$VERSION" > "$RUNNER_TEMP/constraints.txt"
          echo "PIP_CONSTRAINT=$RUNNER_TEMP/constraints.txt" >> "$GITHUB_ENV"
      - name: Prepare the runner's Chromium, in which the HTML report is tested
        if: startsWith(matrix.command, 'make test')
        run: |
          chromium --version
          # Its sandbox needs user namespaces, which Ubuntu 24.04 restricts.
          sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: ${{ matrix.command }}
