# shellcheck shell=bash
# Shared by the scripts in this folder.

set -euo pipefail
shopt -s inherit_errexit 2>/dev/null || true

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Holds what does not depend on the checkout: the Python environment, node modules, downloaded servers.
# Root's is outside its home, as its servers run as `nobody` and read their time zones from where they were installed.
if [ "$(id -u)" = 0 ]; then
    cache=${CQA_CACHE:-/var/cache/cqa_ext}
else
    cache=${CQA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/cqa_ext}
fi
# Holds what is built.
target=${CARGO_TARGET_DIR:-$root/target}

die() {
    echo "error: $*" >&2
    exit 1
}

# The major version of the server that the pg_config $1 belongs to.
major_version() {
    "$1" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/'
}

extension_version() {
    sed -n "s/^default_version = '\(.*\)'/\1/p" "$root/cqa_ext.control"
}

# Cargo's folder for the major version $1. Each has its own, as changing the version rebuilds pgrx.
cargo_target() {
    if [ "$1" = 15 ]; then echo "$target"; else echo "$target/pg$1"; fi
}

# A short name for the contents of the files given.
fingerprint() {
    cat "$@" | cksum | cut -d ' ' -f 1
}

# cached NAME COMMAND...: prints the folder NAME of the cache, which `COMMAND... FOLDER` fills on first use.
cached() {
    local folder=$cache/$1
    shift
    mkdir -p "$cache"
    (
        # Several checkouts may ask at once.
        if command -v flock >/dev/null; then flock 9; fi
        if [ ! -e "$folder/.complete" ]; then
            rm -rf "$folder"
            mkdir "$folder"
            "$@" "$folder" >&2
            touch "$folder/.complete"
        fi
    ) 9>"$folder.lock"
    echo "$folder"
}

has_apt() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "this needs root, and sudo is missing: $*"
    fi
}

# Installs Debian packages, or names them on another system.
install_packages() {
    has_apt || die "install what Debian calls these packages, then try again: $*"
    echo "Installing $*" >&2
    as_root apt-get update -qq >&2
    # A server package would create and start a system cluster, unless this file says not to. Nor may apt upgrade
    # a server that is there already, which would restart its clusters.
    local conf=/etc/postgresql-common/createcluster.d/cqa_ext.conf status=0
    as_root mkdir -p "$(dirname "$conf")"
    echo 'create_main_cluster = false' | as_root tee "$conf" >/dev/null
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get -o DPkg::Lock::Timeout=300 install -y -qq --no-install-recommends --no-upgrade "$@" >&2 || status=$?
    as_root rm -f "$conf"
    return "$status"
}
