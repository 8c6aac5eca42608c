# What .ci/windows and .ci/arm share: setting up a Python for another platform.

# need_program PROGRAM PACKAGE...: installs Debian's packages if the program is missing.
need_program() {
  if ! command -v "$1" >/dev/null; then
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    DEBIAN_FRONTEND=noninteractive "${as_root[@]}" apt-get install -qq --no-install-recommends "${@:2}"
  fi
}

# An environment is stale once the project's requirements have changed.
requirements() { sed -n '/^dependencies = /,/^\[tool/p' pyproject.toml; }
is_stale() { [ "$(cat "$1/requirements" 2>/dev/null)" != "$(requirements)" ]; }
mark_fresh() { requirements >"$1/requirements"; }

# create_environment FOLDER PLATFORM PACKAGE...
create_environment() {
  [ -d "$1/conda-meta" ] ||
    micromamba create --quiet --yes --prefix "$1" --platform "$2" --override-channels \
      --channel conda-forge "${@:3}"
}

# install_wheels ENVIRONMENT FOLDER PLATFORM ARGUMENT...: pip would pick dependencies for this
# machine, and so CUDA's libraries. uv picks them for the target.
install_wheels() {
  create_environment "$1/uv" linux-64 uv
  "$1/uv/bin/uv" pip install --quiet --native-tls --only-binary :all: --python "$(command -v python3)" \
    --python-version 3.11 --target "$1/$2" --python-platform "$3" --requirements pyproject.toml "${@:4}"
}
