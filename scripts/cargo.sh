# shellcheck shell=bash
# Ways to run cargo that the server's checks and the actix store's share.

# unpack_crate FOLDER [flags of cargo package…]   packages a crate, and unpacks it as FOLDER/crate
unpack_crate() {
  cargo package --quiet --locked --no-verify --target-dir "$1" "${@:2}"
  # With the package's own old dates, cargo would take an earlier build for this one.
  tar --touch -xzf "$1"/package/*.crate -C "$1" --strip-components=1 --one-top-level=crate
}

# Runs cargo with clippy as the compiler, on the dependencies that are built. `cargo clippy` would check them all anew.
cargo_with_clippy() {
  RUSTC_WORKSPACE_WRAPPER=$(command -v clippy-driver) CLIPPY_ARGS=-Dwarnings cargo "$@"
}
