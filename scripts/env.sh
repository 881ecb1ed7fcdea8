# Sourced by the other scripts, from the project's root. Keeps builds and Python tools in one cache outside the
# checkout, so that every clone shares them.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/ghlake
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}

if ! cmp -s tests/requirements.txt "$cache/venv/requirements.txt"; then
  python3 -m venv "$cache/venv"
  "$cache/venv/bin/pip" install --quiet --requirement tests/requirements.txt
  cp tests/requirements.txt "$cache/venv/"
fi
export PATH=$cache/venv/bin:$PATH
