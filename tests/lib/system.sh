# shellcheck shell=bash
# Mode `system`: the suite as the first process of a real kernel, under qemu-system.

plan_system() {
    local guest
    for guest in $(names guests); do
        selected "$guest" "$(field guests "$guest" target)" "$(field guests "$guest" alias)" || continue
        download need_tool "$(qemu_tool system guests "$guest")"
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
    local tools column options="loglevel=1 panic=-1 oops=panic"
    local -A row
    tools=$CACHE/tools/$(qemu_tool system guests "$2")
    # loongarch64 crashes when it probes for a keyboard.
    options+=" initcall_blacklist=i8042_init"
    # These only save time.
    options+=" mitigations=off init_on_alloc=0 transparent_hugepage=madvise cryptomgr.notests"
    for column in linux page lacks console qemu-system- board cpu cpus; do
        row[$column]=$(field guests "$2" $column)
    done
    QEMU_MODULE_DIR=$tools/usr/lib/x86_64-linux-gnu/qemu run_suite "$1" "${row[lacks]}" "${row[linux]}" \
        "qemu-system-${row[qemu-system-]}" -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
        -accel tcg -M "${row[board]}" -cpu "${row[cpu]}" -smp "${row[cpus]}" -m 512 \
        -nodefaults -nic none -display none -serial stdio -no-reboot -kernel "$(need_kernel "$2")" -initrd "$3" \
        -append "console=${row[console]} $options PAGE_KIB=${row[page]} rdinit=/suite -- --guest ${FILTERS[*]}"
}

guest_suite() {
    local profile label initramfs=$SCRATCH/$1.cpio
    for profile in ${PROFILES:-release}; do
        label="system $1 $profile"
        built "$label" "$(field guests "$1" target)" "$profile" &&
            attempt "$label" use_tool "$(qemu_tool system guests "$1")" &&
            attempt "$label" need_kernel "$1" &&
            attempt "$label" pack_initramfs "$initramfs" &&
            boot "$label" "$1" "$initramfs"
    done
}
