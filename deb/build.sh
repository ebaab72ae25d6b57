#!/bin/sh
# Builds dist/cpnd_VERSION_ARCH.deb for this host's release of Debian. Run it through `make deb`.
#
# Debian lacks some of cpnd's libraries, and has others in older versions. So the package holds them
# all, in a folder of its own, and serves only the Python that they were built for.
set -eu
umask 022
cd "$(dirname "$0")/.."

SYSTEM_PYTHON=${SYSTEM_PYTHON:-/usr/bin/python3}
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(date +%s)}
export SOURCE_DATE_EPOCH

SOURCES="pyproject.toml setup.py MANIFEST.in README.md LICENSE cpnd testbed/cpnlab"
PROGRAMS="cpnd:cpnd.daemon.main cpnd-ga:cpnd.daemon.ga cpnctl:cpnd.ctl.main
    cpnd-guard:cpnd.host.holder cpnd-hosts:cpnd.daemon.hosts cpnlab:cpnlab.main"
LIBRARY=/usr/lib/cpnd

fail() {
    echo "error: $*" >&2
    exit 1
}

stage_library() {
    echo "Building cpnd, with its libraries from PyPI"
    "$python" -m venv "$work/venv"
    mkdir "$work/source"
    tar -cf "$work/source.tar" --exclude __pycache__ --exclude '*.so' --exclude built.json $SOURCES
    tar -xf "$work/source.tar" -C "$work/source"
    "$work/venv/bin/pip" install --quiet --disable-pip-version-check --no-compile \
        --target "$root$LIBRARY" "$work/source"
    find "$root$LIBRARY/cpnd" -name '*.so' -exec strip --strip-unneeded {} +
    rm -rf "$root$LIBRARY/bin" "$root$LIBRARY"/cpnd-*/direct_url.json
    find "$root$LIBRARY" -type d -name tests -prune -exec rm -rf {} +
    # Python never rewrites bytecode of this kind, so dpkg knows every file in the folder.
    "$python" -m compileall -q -j0 --invalidation-mode unchecked-hash -s "$root" -p / "$root$LIBRARY"
}

stage_programs() {
    mkdir -p "$root/usr/bin"
    for each in $PROGRAMS; do
        cat >"$root/usr/bin/${each%:*}" <<END
#!$python -sP
import os, sys

sys.path.insert(0, os.path.realpath(__file__).removesuffix("/usr/bin/${each%:*}") + "$LIBRARY")
from ${each#*:} import main

main()
END
        chmod 755 "$root/usr/bin/${each%:*}"
    done
}

# put PATH: writes standard input to that path in the package.
put() {
    mkdir -p "$(dirname "$root$1")"
    cat >"$root$1"
    [ -s "$root$1" ] || fail "$1 came out empty"
}

stage_units() {
    for unit in cpnd.service cpnd-guard.service cpnd-ga.service cpnd-hosts.service; do
        sed 's|/usr/local/bin/|/usr/bin/|' "systemd/$unit" | put "/usr/lib/systemd/system/$unit"
    done
    mkdir "$root/usr/lib/systemd/system/sysinit.target.wants"
    ln -s ../cpnd-guard.service "$root/usr/lib/systemd/system/sysinit.target.wants"
    put /usr/lib/sysusers.d/cpnd.conf <systemd/cpnd.sysusers
}

stage_help() {
    for each in bash:bash-completion/completions/cpnctl zsh:zsh/vendor-completions/_cpnctl \
        fish:fish/vendor_completions.d/cpnctl.fish; do
        _CPNCTL_COMPLETE=source_${each%:*} "$root/usr/bin/cpnctl" | put "/usr/share/${each#*:}"
    done
    "$python" deb/manuals.py "$root/usr/bin" "$root/usr/share/man"
    for page in docs/operators/*.md; do
        put "/usr/share/doc/cpnd/${page##*/}" <"$page"
    done
    put /usr/share/doc/cpnd/examples/network.toml <etc/network.toml
    for file in etc/monitoring/*; do
        put "/usr/share/doc/cpnd/examples/${file##*/}" <"$file"
    done
    {
        cat LICENSE
        printf '\nEach library in %s has its own licence, in its .dist-info folder.\n' $LIBRARY
    } | put /usr/share/doc/cpnd/copyright
}

dependencies() {
    mkdir "$work/debian"
    : >"$work/debian/control"
    linked=$(cd "$work" && dpkg-shlibdeps -O "$native"/*.so 2>log) || fail "$(cat "$work/log")"
    # The C++ runtime and zlib are for numpy.
    printf '%s' "${linked#*=}, ${python##*/}, libstdc++6, zlib1g, nftables, systemd | systemd-sysusers"
    [ "$architecture" != amd64 ] || [ -f "$native"/ipsec_mb.*.so ] ||
        fail "the engine was built without libipsec-mb-dev"
}

stage_control() {
    depends=$(dependencies)
    size=$(du -sk "$root" | cut -f 1)
    sed "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@SIZE@/$size/
        s/@DEPENDS@/$depends/" deb/control | put /DEBIAN/control
    install -m 755 deb/postinst deb/prerm deb/postrm "$root/DEBIAN"
    (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) | put /DEBIAN/md5sums
}

command -v dpkg-deb >/dev/null || fail "this needs Debian, or a system that derives from it"
python=$(realpath "$SYSTEM_PYTHON")
case $python in
/usr/bin/python3.1[1-9]) ;;
*) fail "the package needs the system's own Python, 3.11 or later, and not $python" ;;
esac
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
root=$work/root
native=$root$LIBRARY/cpnd/native
architecture=$(dpkg --print-architecture)

stage_library
stage_programs
stage_units
stage_help
# The time of the build makes each package an upgrade of the last.
revision=$(date -ud "@$SOURCE_DATE_EPOCH" +%Y%m%d.%H%M%S)
version=$("$root/usr/bin/cpnd" --version | cut -d ' ' -f 2)-$revision
stage_control
dpkg-deb --root-owner-group -Zxz -z2 --build "$root" "$work/cpnd.deb" >/dev/null
mkdir -p dist
rm -f dist/cpnd_*_"$architecture".deb
mv "$work/cpnd.deb" "dist/cpnd_${version}_$architecture.deb"
echo "Built dist/cpnd_${version}_$architecture.deb"
