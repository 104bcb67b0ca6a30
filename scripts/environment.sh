# Sourced by `run` and `test`. Makes the virtual environment on first use, and installs
# again when pyproject.toml changes. PYTHON and JAXPLATOON_VENV choose another one.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${JAXPLATOON_VENV:-$root/.venv}

prepare_environment() {
  local extra=${1:-}
  local stamp="$venv/installed-${extra:-base}.toml"
  cmp -s "$root/pyproject.toml" "$stamp" && return
  if [ ! -x "$venv/bin/pip" ]; then
    local python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
      echo "jaxplatoon needs Python 3.11 or later. Set PYTHON to one." >&2
      exit 2
    }
    "$python" -m venv "$venv"
  fi
  echo "Installing into $venv (once)..." >&2
  "$venv/bin/pip" install --quiet --editable "$root${extra:+[$extra]}" >&2
  cp "$root/pyproject.toml" "$stamp"
}
