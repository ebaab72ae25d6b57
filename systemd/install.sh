#!/bin/sh
# Installs or removes cpnd. Run it through `make install` or `make uninstall`.
#
# A manifest holds the fingerprint of each file that was placed outside cpnd's own folder. A file
# that no longer matches belongs to the user, and is neither replaced nor removed.
set -eu
umask 022

DESTDIR=${DESTDIR:-}
PREFIX=${PREFIX:-/usr/local}
EXTRAS=${EXTRAS:-}
SYSTEM_PYTHON=${SYSTEM_PYTHON:-/usr/bin/python3}

PROGRAMS="cpnd cpnd-ga cpnd-guard cpnd-hosts cpnctl cpnlab cpnd-cre"
PACKAGES="python3 python3-venv python3-dev gcc libc6-dev libssl-dev nftables"
[ "$(uname -m)" != x86_64 ] || FASTER=libipsec-mb-dev
SOURCES="pyproject.toml setup.py MANIFEST.in README.md LICENSE cpnd testbed/cpnlab"

# systemd reads /usr/lib and /usr/local/lib, and no other prefix.
if [ "$PREFIX" = /usr ]; then system=/usr/lib; else system=/usr/local/lib; fi
home=$DESTDIR$PREFIX/lib/cpnd
manifest=$home/manifest

fail() {
    echo "error: $*" >&2
    exit 1
}

systemd_runs() {
    [ -z "$DESTDIR" ] && [ -d /run/systemd/system ]
}

exists() {
    [ -e "$1" ] || [ -L "$1" ]
}

fingerprint() {
    if [ -L "$1" ]; then readlink "$1"; else cat "$1"; fi | sha256sum | cut -d ' ' -f 1
}

is_ours() {
    exists "$DESTDIR$1" && grep -qsxF "$(fingerprint "$DESTDIR$1") $1" "$manifest"
}

# place FILE PATH: moves a new file or link to PATH, unless the user's own is there.
place() {
    if exists "$DESTDIR$2" && ! is_ours "$2"; then
        echo "Kept your $2"
        return
    fi
    mkdir -p "$(dirname "$DESTDIR$2")"
    entry="$(fingerprint "$1") $2"
    grep -qsxF "$entry" "$manifest" || echo "$entry" >>"$manifest"
    mv -f "$1" "$DESTDIR$2"
}

check_destination() {
    case $PREFIX in
    *[!A-Za-z0-9/._+-]* | [!/]*) fail "PREFIX must be an absolute path, of A-Z, a-z, 0-9, /._+-" ;;
    esac
    case $DESTDIR in
    "") [ "$(id -u)" = 0 ] || fail "this needs root: sudo make $1" ;;
    [!/]*) fail "DESTDIR must be an absolute path" ;;
    esac
}

refuse_foreign_programs() {
    if exists "$home" && [ ! -f "$manifest" ]; then
        fail "$home is not from \`make install\`; move it away, or set PREFIX"
    fi
    for program in $PROGRAMS; do
        if exists "$DESTDIR$PREFIX/bin/$program" && ! is_ours "$PREFIX/bin/$program"; then
            fail "$PREFIX/bin/$program is not from \`make install\`; move it away, or set PREFIX"
        fi
    done
}

# install_packages NAME...: on Debian and its kin. Elsewhere the user sees to them.
install_packages() {
    command -v apt-get >/dev/null || return 0
    missing=
    for package; do
        dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    echo "Installing Debian packages:$missing"
    apt="env DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=120"
    [ "$(id -u)" = 0 ] || apt="sudo $apt"
    $apt update || echo "Some package lists are out of date; trying anyway" >&2
    $apt --no-install-recommends install $missing >/dev/null
}

install_programs() {
    "$SYSTEM_PYTHON" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "cpnd needs Python 3.11 or later, with venv; name one with SYSTEM_PYTHON=PATH"
    echo "Installing cpnd, and its libraries from PyPI, in $home"
    mkdir -p "$home"
    touch "$manifest"
    "$home/bin/python" -c 'import pip' 2>/dev/null || "$SYSTEM_PYTHON" -m venv "$home"
    # pip builds where the source is, which would leave root's files in the checkout.
    mkdir "$work/source"
    tar -cf "$work/source.tar" --exclude __pycache__ --exclude '*.so' $SOURCES
    tar -xf "$work/source.tar" -C "$work/source"
    "$home/bin/python" -m pip install --quiet --disable-pip-version-check \
        "$work/source${EXTRAS:+[$EXTRAS]}"
    for program in $PROGRAMS; do
        ln -s "../lib/cpnd/bin/$program" "$work/$program"
        place "$work/$program" "$PREFIX/bin/$program"
    done
    if _CPNCTL_COMPLETE=source_bash "$home/bin/cpnctl" >"$work/completion" 2>/dev/null; then
        place "$work/completion" "$PREFIX/share/bash-completion/completions/cpnctl"
    fi
    # A staged tree will run from PREFIX.
    [ -z "$DESTDIR" ] ||
        find "$home/bin" -type f -exec sed -i "1,2s|$home/|$PREFIX/lib/cpnd/|" {} +
}

install_units() {
    for unit in systemd/*.service; do
        sed "s|/usr/local/bin/|$PREFIX/bin/|" "$unit" >"$work/unit"
        place "$work/unit" "$system/systemd/system/${unit##*/}"
    done
    ln -s ../cpnd-guard.service "$work/guard"
    place "$work/guard" "$system/systemd/system/sysinit.target.wants/cpnd-guard.service"
    cat systemd/cpnd.sysusers >"$work/sysusers"
    place "$work/sysusers" "$system/sysusers.d/cpnd.conf"
    if [ -z "$DESTDIR" ] && command -v systemd-sysusers >/dev/null; then
        systemd-sysusers "$system/sysusers.d/cpnd.conf"
    fi
    if systemd_runs; then systemctl daemon-reload; fi
}

install_configuration() {
    cat etc/network.toml >"$work/network.toml"
    place "$work/network.toml" /etc/cpnd/network.toml
    # A staged tree may be copied to many hosts, and each needs its own key.
    [ -z "$DESTDIR" ] || return 0
    if ! exists /etc/cpnd/private.key; then
        (umask 077 && "$home/bin/cpnctl" genkey >"$work/private.key")
        mv "$work/private.key" /etc/cpnd/private.key
    fi
    echo "This host's public key: $("$home/bin/cpnctl" pubkey </etc/cpnd/private.key)"
    if systemd_runs && systemctl --quiet is-active cpnd; then
        echo "To run the new version: systemctl restart cpnd"
    else
        echo "Next, run \`cpnctl create\` or \`cpnctl join\`. Or, to keep the file by hand,"
        echo "write /etc/cpnd/network.toml, and run: systemctl enable --now cpnd"
    fi
}

install() {
    refuse_foreign_programs
    [ -n "$DESTDIR" ] || install_packages $PACKAGES
    [ -n "$DESTDIR" ] || install_packages ${FASTER:-} || echo "Going on without $FASTER" >&2
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    trap 'exit 1' HUP INT TERM
    install_programs
    install_units
    install_configuration
}

uninstall() {
    if [ ! -f "$manifest" ]; then
        echo "cpnd is not installed in $DESTDIR$PREFIX"
        return
    fi
    if systemd_runs; then "$home/bin/cpnctl" down >/dev/null || :; fi
    cut -d ' ' -f 2- "$manifest" | sort -u | while IFS= read -r path; do
        case $path in
        *.service) if systemd_runs; then systemctl --quiet disable --now "${path##*/}" || :; fi ;;
        esac
        if is_ours "$path"; then
            rm "$DESTDIR$path"
        elif exists "$DESTDIR$path"; then
            echo "Kept your $path"
        fi
    done
    rm -rf "$home" "$DESTDIR/var/lib/cpnd/guard.json.down"
    if systemd_runs; then systemctl daemon-reload; fi
    rmdir "$DESTDIR/etc/cpnd" "$DESTDIR/var/lib/cpnd" 2>/dev/null || :
    if exists "$DESTDIR/etc/cpnd/private.key"; then echo "Kept your /etc/cpnd/private.key"; fi
    if exists "$DESTDIR/var/lib/cpnd"; then echo "Kept your /var/lib/cpnd"; fi
    echo "Removed cpnd from $DESTDIR$PREFIX"
}

cd "$(dirname "$0")/.."
case ${1:-} in
install | uninstall) check_destination "$1"; "$1" ;;
packages) shift && install_packages "$@" ;;
*) fail "usage: $0 install | uninstall | packages NAME..." ;;
esac
