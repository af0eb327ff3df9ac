name: CI
on: [push, pull_request]
permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: .ci/run
        env: {PIP_EXTRA_INDEX_URL: "https://download.pytorch.org/whl/cpu"}

  quick-tests:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-14, windows-2022]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: pip install -c constraints.txt -e ".[test]"
      - run: pytest -n 2
        shell: bash
        env: {CI: "", PYTHONUTF8: "1"} # these systems have no Triton, so its tests are skipped

  wheels:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-24.04, arch: x86_64}
          - {os: ubuntu-24.04-arm, arch: aarch64}
          - {os: macos-14, arch: arm64}
          - {os: windows-2022, arch: AMD64}
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: pipx run cibuildwheel --archs ${{ matrix.arch }} --output-dir wheels
      - uses: actions/upload-artifact@v4
        with: {name: "wheels-${{ matrix.os }}", path: wheels/*.whl}
