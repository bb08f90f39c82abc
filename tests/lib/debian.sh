# shellcheck shell=bash
# Tools and kernels from Debian's archive. They are unpacked into the cache by an apt that has its own state.

declare -A TOOL_PACKAGES=(
    [qemu-user]="qemu-user"
    [qemu-system]="qemu-system-x86 qemu-system-arm qemu-system-mips qemu-system-misc
        qemu-system-common qemu-system-data seabios cpio"
    [qemu-user-13]="qemu-user"
    [qemu-system-13]="qemu-system-arm qemu-system-misc qemu-system-ppc qemu-system-riscv
        qemu-system-common qemu-system-data cpio"
    [gdb-13]="gdb-multiarch"
    [valgrind]="valgrind"
    [zstd]="zstd"
    [shellcheck]="shellcheck"
    [rust]="rustc-web cargo-web rust-web-src rust-web-clippy rustfmt-web libstd-rust-web-dev"
    [lld]="lld-22"
)

# The few packages that do not work when unpacked elsewhere. They are installed if they are missing.
install_basics() {
    local missing=() sudo=()
    command -v cc >/dev/null || missing+=(gcc)
    command -v g++ >/dev/null || missing+=(g++)
    command -v musl-gcc >/dev/null || missing+=(musl-tools)
    command -v readelf >/dev/null || missing+=(binutils)
    command -v bwrap >/dev/null || missing+=(bubblewrap)
    command -v newuidmap >/dev/null || missing+=(uidmap)
    command -v git >/dev/null || missing+=(git)
    [[ -e /usr/include/stdio.h ]] || missing+=(libc6-dev)
    [[ -e /etc/ssl/certs/ca-certificates.crt ]] || missing+=(ca-certificates)
    ((${#missing[@]})) || return 0
    progress "installing ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get -q update &&
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get -qy install --no-remove --no-install-recommends "${missing[@]}" && return
    echo "install these packages as root, then run again: ${missing[*]}" >&2
    return 1
}

# mirror LABEL SUITE: where this machine gets an archive. Until apt has fetched its lists, it knows no labels.
# shellcheck disable=SC2016 # apt expands the field
mirror() {
    apt-get indextargets --format '$(REPO_URI)' "Label: $1" | sed -n 1p | grep . ||
        apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $2" "Component: main" | sed -n 1p | grep .
}

# open_archive SUITE ARCH STATUS: makes ./apt, for `archive`. Packages in the file STATUS count as present.
open_archive() {
    local uri signed='[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]'
    mkdir -p apt/lists/partial apt/archives/partial apt/none && cp "$3" apt/status || return
    uri=$(mirror Debian bookworm) || fail "apt has no source for Debian 12" || return
    echo "deb $signed $uri $1 main" >apt/sources.list
    # Installed libraries may come from the security archive, and some packages need their exact version.
    if [[ -s $3 ]] && uri=$(mirror Debian-Security bookworm-security); then
        echo "deb $signed $uri $1-security main"
    fi >>apt/sources.list
    cat >apt/config <<EOF
Dir::State "$PWD/apt";
Dir::State::status "$PWD/apt/status";
Dir::Cache "$PWD/apt";
Dir::Etc::SourceList "$PWD/apt/sources.list";
Dir::Etc::SourceParts "$PWD/apt/none";
Dir::Etc::PreferencesParts "$PWD/apt/none";
APT::Architecture "$2";
#clear APT::Architectures;
APT::Architectures { "$2"; };
APT::Sandbox::User "$(id -un)";
Acquire::Languages "none";
Acquire::Retries "3";
Acquire::IndexTargets::deb::DEP-11::DefaultEnabled "false";
Debug::NoLocking "true";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
EOF
    archive get update --error-on=any
}

# archive get|cache ARG...: apt-get or apt-cache on ./apt.
archive() { "apt-$1" -q -c "$PWD/apt/config" "${@:2}"; }

# Unpacks a tool's packages, and those of their dependencies that this machine lacks.
# A tool named *-13 comes from Debian 13, with all its dependencies, down to the C library.
fetch_tool() {
    local packages deb source=(bookworm amd64 /var/lib/dpkg/status)
    [[ $1 == *-13 ]] && source=(trixie amd64 /dev/null)
    read -rd '' -a packages <<<"${TOOL_PACKAGES[$1]}"
    open_archive "${source[@]}" &&
        archive get install -y --download-only --reinstall --no-install-recommends "${packages[@]}" || return
    for deb in apt/archives/*.deb; do
        dpkg-deb -x "$deb" . || return
    done
    rm -rf apt usr/share/doc
    [[ $1 != *-13 ]] || write_launchers
}

# Fills ./launchers with scripts that start the tool's programs under its own dynamic linker.
write_launchers() {
    local program
    mkdir launchers && cat >launch <<'EOF' && chmod +x launch || return
#!/bin/sh
usr=${0%/*}/../usr
lib=$usr/lib/x86_64-linux-gnu
PYTHONHOME=$usr exec "$lib/ld-linux-x86-64.so.2" --library-path "$lib" "$usr/bin/${0##*/}" "$@"
EOF
    for program in usr/bin/{qemu-*,gdb-multiarch,cpio}; do
        if [[ ! -e $program ]]; then
            continue
        elif [[ $(readelf --program-headers "$program") == *INTERP* ]]; then
            ln -s ../launch "launchers/${program##*/}" || return
        else
            ln -s "../$program" launchers || return
        fi
    done
}

# qemu_tool user|system TABLE NAME: the tool that has the QEMU for this row.
qemu_tool() {
    if [[ $(field "$2" "$3" debian) == 13 ]]; then echo "qemu-$1-13"; else echo "qemu-$1"; fi
}

need_tool() { cached "tools/$1" fetch_tool "$1"; }

# use_tool NAME: puts a tool on this shell's PATH.
use_tool() {
    local root=$CACHE/tools/$1
    need_tool "$1" || return
    [[ $1 == *-13 ]] && export PATH=$root/launchers:$PATH && return
    export PATH=$root/usr/bin:$root/bin:$PATH
    export LD_LIBRARY_PATH=$root/usr/lib/x86_64-linux-gnu:$root/lib/x86_64-linux-gnu:$root/usr/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
}

# fetch_kernel SUITE ARCH FLAVOUR: leaves the image as ./kernel.
fetch_kernel() {
    local package image
    open_archive "$1" "$2" /dev/null || return
    # The flavour's package names the current version. Newer suites keep the image itself in linux-binary-*.
    package=$(archive cache depends "linux-image-$3" | grep -o 'linux-image-[0-9]*[.][^ >]*' | sed -n 1p) || return
    package=$(archive cache depends "$package" | grep -o 'linux-binary-[0-9][^ >]*' | sed -n 1p || echo "$package")
    archive get download "$package" &&
        dpkg-deb --fsys-tarfile ./*.deb | tar -x -C apt --wildcards '*/vmlinu[xz]*' || return
    image=$(find apt -type f -name 'vmlinu[xz]*' -print -quit)
    mv "$image" kernel && echo "$package" >package && rm -rf apt ./*.deb && unwrap_kernel
}

# An image that unpacks itself under EFI says "zimg", and then where its zstd stream is. QEMU wants what is inside.
unwrap_kernel() {
    local offset length
    cmp -s -i 4:0 -n 4 kernel <(echo zimg) || return 0
    read -r offset length < <(od -An -tu4 -j8 -N8 kernel)
    use_tool zstd &&
        dd if=kernel iflag=skip_bytes,count_bytes skip="$offset" count="$length" status=none | zstd -dq >unwrapped &&
        mv unwrapped kernel
}

# need_kernel GUEST: prints the path of its kernel.
need_kernel() {
    local suite arch flavour
    suite=$(field guests "$1" suite) arch=$(field guests "$1" arch) flavour=$(field guests "$1" linux-image-)
    cached "kernels/$suite-$flavour" fetch_kernel "$suite" "$arch" "$flavour" &&
        echo "$CACHE/kernels/$suite-$flavour/kernel"
}
