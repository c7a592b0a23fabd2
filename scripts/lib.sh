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
# shellcheck disable=SC2034 # The scripts that source this file use it.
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

can_be_root() {
    [ "$(id -u)" = 0 ] || command -v sudo >/dev/null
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

# private_apt FOLDER ARGUMENT...: runs apt-get with lists of its own in FOLDER, which takes no root.
private_apt() {
    mkdir -p "$1/apt/lists/partial"
    LC_ALL=C apt-get -qq -o "Dir::State::Lists=$1/apt/lists" -o "Dir::Cache=$1/apt" -o "APT::Sandbox::User=$(id -un)" "${@:2}"
}

# Unpacks the packages that were downloaded into the folder $1, and deletes them and apt's lists.
unpack_packages() {
    local package
    for package in "$1"/*.deb; do dpkg-deb --extract "$package" "$1"; done
    rm -rf "$1/apt" "$1"/*.deb
}

# Prints the installed packages that installing $@ would remove, and those of PostgreSQL that it would upgrade.
# The scripts of PostgreSQL's packages stop and start its clusters.
disturbed_by() {
    LC_ALL=C apt-get --simulate install --no-install-recommends --no-upgrade "$@" |
        awk '$1 == "Remv" || ($1 == "Inst" && $2 ~ /^postgresql/ && $3 ~ /^\[/) { print $2 }'
}

# Installs Debian packages, or names them where that is not possible or would disturb an installed server.
install_packages() {
    has_apt || die "install what Debian calls these packages, then try again: $*"
    can_be_root || die "ask an administrator to install these packages, then try again: $*"
    echo "These packages are missing, and apt will install them with what they need: $*" >&2
    as_root apt-get update -qq >&2
    local disturbed
    disturbed=$(disturbed_by "$@") || die "apt cannot install these packages: $*"
    [ -z "$disturbed" ] || die "nothing was installed, since apt would upgrade or remove ${disturbed//$'\n'/, }." \
        "That may restart a server. When it suits you, run: apt-get install $*"

    # A server's package would create and start a system cluster, unless this file says not to.
    local conf=/etc/postgresql-common/createcluster.d/cqa_ext.conf status=0
    if [[ $* == *postgresql* ]]; then
        as_root mkdir -p "$(dirname "$conf")"
        echo 'create_main_cluster = false' | as_root tee "$conf" >/dev/null
    fi
    # NEEDRESTART_SUSPEND keeps services running whose libraries were upgraded.
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 apt-get -o DPkg::Lock::Timeout=300 \
        install -y -qq --no-install-recommends --no-upgrade --no-remove "$@" >&2 || status=$?
    if [[ $* == *postgresql* ]]; then as_root rm -f "$conf"; fi
    return "$status"
}
