# Sets up the build folder and the Python tools. The other scripts source this file from the project's root.
# Both are kept in one cache outside the checkout, so that all clones share them.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/ghlake
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}

# The virtual environment keeps a copy of the requirements that it was installed from, to notice when they change.
if ! cmp -s tests/requirements.txt "$cache/venv/requirements.txt"; then
  python3 -m venv "$cache/venv"
  "$cache/venv/bin/pip" install --quiet --requirement tests/requirements.txt
  cp tests/requirements.txt "$cache/venv/"
fi
export PATH=$cache/venv/bin:$PATH
