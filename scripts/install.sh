# shellcheck shell=bash
# Installs what a script needs and does not find, and says so. Sourced from the repository's root.

PATH="$PATH:/usr/sbin:$HOME/.cargo/bin"

fail() {
  echo "error: $*" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Debian starts a server when it installs one. A policy file stops that for the time of the install.
apt_install() {
  local policy=/usr/sbin/policy-rc.d status=0 ours=
  as_root apt-get update -qq
  if [ ! -e "$policy" ]; then
    ours=yes
    printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$policy"
  fi
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null || status=$?
  if [ -n "$ours" ]; then as_root rm "$policy"; fi
  return "$status"
}

# need COMMAND[:PACKAGE]…   COMMAND may also be a pattern for a file.
need() {
  local wanted missing=()
  for wanted in "$@"; do
    command -v "${wanted%%:*}" >/dev/null || compgen -G "${wanted%%:*}" >/dev/null || missing+=("${wanted##*:}")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  command -v apt-get >/dev/null || fail "install these with your package manager, then run this again: ${missing[*]}"
  echo "Installing ${missing[*]} with apt-get." >&2
  apt_install "${missing[@]}" || fail "apt-get could not install ${missing[*]}"
}

need_redis() {
  if command -v redis-server >/dev/null || command -v valkey-server >/dev/null; then
    return
  elif command -v brew >/dev/null; then
    echo "Installing redis with brew." >&2
    brew install redis
  else
    need redis-server
  fi
}

need_rust() {
  need cc:build-essential curl
  command -v cargo >/dev/null && return
  echo "Installing Rust with rustup, into ~/.cargo and ~/.rustup." >&2
  curl --proto '=https' -fsS https://sh.rustup.rs | sh -s -- -y --no-modify-path ||
    fail "install Rust 1.95 or later from https://rustup.rs, then run this again"
}

# Python tools go into .tools/python, from a requirements file.
need_python_tools() {
  local stamp=".tools/python/${1//\//-}"
  if ! cmp -s "$1" "$stamp"; then
    need python3
    python3 -c 'import ensurepip' 2>/dev/null || need ensurepip:python3-venv
    echo "Installing the Python tools of $1 into .tools/python." >&2
    python3 -m venv .tools/python
    .tools/python/bin/pip install -q -r "$1"
    cp "$1" "$stamp"
  fi
  PATH="$PATH:$PWD/.tools/python/bin"
}

need_node_modules() {
  need node:nodejs npm
  cmp -s package-lock.json node_modules/.installed && return
  echo "Installing the JavaScript tools into node_modules." >&2
  npm ci --no-audit --no-fund --loglevel=error
  cp package-lock.json node_modules/.installed
}

need_terraform() {
  local version=1.11.4 platform
  PATH="$PATH:$PWD/.tools/bin"
  command -v terraform >/dev/null && return
  need curl unzip
  platform=$(uname -sm | tr 'A-Z ' 'a-z_' | sed 's/x86_64/amd64/; s/aarch64/arm64/')
  echo "Installing Terraform $version into .tools/bin." >&2
  mkdir -p .tools/bin
  curl --proto '=https' -fsS -o .tools/terraform.zip "https://releases.hashicorp.com/terraform/$version/terraform_${version}_$platform.zip" ||
    fail "install Terraform 1.11 or later, then run this again"
  unzip -q -o .tools/terraform.zip terraform -d .tools/bin
}

need_traefik() {
  local version=3.7.1 platform
  PATH="$PATH:$PWD/.tools/traefik/bin"
  command -v traefik >/dev/null && return
  echo "Installing Traefik $version into .tools/traefik." >&2
  if command -v micromamba >/dev/null; then
    micromamba create -y -q -p "$PWD/.tools/traefik" --override-channels -c conda-forge "traefik=$version" >/dev/null ||
      fail "install Traefik 3.7 or later, then run this again"
    return
  fi
  need curl
  platform=$(uname -sm | tr 'A-Z ' 'a-z_' | sed 's/x86_64/amd64/; s/aarch64/arm64/')
  mkdir -p .tools/traefik/bin
  curl --proto '=https' -fsSL -o .tools/traefik.tar.gz "https://github.com/traefik/traefik/releases/download/v$version/traefik_v${version}_$platform.tar.gz" ||
    fail "install Traefik 3.7 or later, then run this again"
  tar -xzf .tools/traefik.tar.gz -C .tools/traefik/bin traefik
}
