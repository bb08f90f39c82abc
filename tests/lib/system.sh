# shellcheck shell=bash
# Mode `system`: the suite as the first process of a real kernel, under qemu-system.

plan_system() {
    local guest
    for guest in $(names guests); do
        selected "$guest" "$(field guests "$guest" target)" "$(field guests "$guest" alias)" || continue
        download need_tool qemu-system
        download need_kernel "$guest"
        job guest_suite "$guest"
    done
}

# pack_initramfs FILE: the programs in $BIN, in a root folder that any user can read.
pack_initramfs() {
    local root=$1.root
    mkdir -p "$root" && programs | xargs -d '\n' cp -t "$root" && chmod -R 755 "$root" &&
        (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$1"
    local status=$?
    rm -rf "$root"
    return $status
}

# boot LABEL GUEST INITRAMFS. The suite keeps its own name, because one of the examples is called init.
boot() {
    local tools=$CACHE/tools/qemu-system column
    local -A row
    for column in linux lacks console qemu-system- board cpu cpus; do
        row[$column]=$(field guests "$2" $column)
    done
    QEMU_MODULE_DIR=$tools/usr/lib/x86_64-linux-gnu/qemu run_suite "$1" "${row[lacks]}" "${row[linux]}" \
        "qemu-system-${row[qemu-system-]}" -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
        -accel tcg -M "${row[board]}" -cpu "${row[cpu]}" -smp "${row[cpus]}" -m 512 \
        -nodefaults -nic none -display none -serial stdio -no-reboot -kernel "$(need_kernel "$2")" -initrd "$3" \
        -append "console=${row[console]} loglevel=1 panic=-1 oops=panic rdinit=/suite -- --guest ${FILTERS[*]}"
}

guest_suite() {
    local profile label initramfs=$SCRATCH/$1.cpio
    for profile in ${PROFILES:-release}; do
        label="system $1 $profile"
        built "$label" "$(field guests "$1" target)" "$profile" &&
            attempt "$label" use_tool qemu-system &&
            attempt "$label" need_kernel "$1" &&
            attempt "$label" pack_initramfs "$initramfs" &&
            boot "$label" "$1" "$initramfs"
    done
}
