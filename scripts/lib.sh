# shellcheck shell=bash
# What the scripts share. Sourcing it changes to the project's folder.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

say() { printf '%s\n' "$*" >&2; }

fail() {
    say "$*"
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing, and says so.
need_packages() {
    local package missing=()
    command -v dpkg-query >/dev/null || {
        say "This is not Debian or Ubuntu. Make sure that you have the likes of: $*"
        return
    }
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "Installing system packages: ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}" >/dev/null
}

# What building and mounting take.
need_basics() {
    command -v cargo >/dev/null || fail "cargo was not found. Install Rust from https://rustup.rs, then run this again."
    need_packages gcc libc6-dev fuse3
}

# The real programs that the tests drive.
need_test_tools() {
    local packages
    need_basics
    mapfile -t packages < <(grep -v '^#' scripts/test-packages.txt | xargs -n 1)
    need_packages "${packages[@]}"
}

target_folder() { printf '%s\n' "${CARGO_TARGET_DIR:-$PWD/target}"; }
