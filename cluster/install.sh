#!/usr/bin/env bash
# `ray up` runs this on each node, from the copy of the project that it has put in ~/.qso/source.
# It installs that copy and the locked Ray in ~/.qso/venv. The arguments are further packages.
set -euo pipefail

[[ -x ~/.qso/venv/bin/pip ]] || "${PYTHON:-python3}" -m venv ~/.qso/venv
~/.qso/venv/bin/pip install --quiet -c ~/.qso/source/requirements.lock ~/.qso/source "$@"

# Every later command of `ray up`, `ray exec` and `ray down` finds `ray` and `qso` through this line.
line='export PATH="$HOME/.qso/venv/bin:$PATH"'
grep -qsxF "$line" ~/.bashrc || printf '\n%s\n' "$line" >>~/.bashrc
