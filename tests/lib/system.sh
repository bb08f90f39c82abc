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

# kernel_options TARGET: all but one of them only save time. Most do so by sparing QEMU a flush of its TLB.
kernel_options() {
    echo -n "mitigations=off init_on_alloc=0 cryptomgr.notests"
    # The mips board has little room for options.
    [[ $1 == mips* ]] || echo -n " transparent_hugepage=madvise rodata=off sysctl.net.core.bpf_jit_enable=0"
    case $1 in
        aarch64) echo " kpti=0" ;;
        # With no high memory, each new seccomp filter makes the kernel flush most of its addresses, page by page.
        arm | thumb) echo " vmalloc=800M" ;;
        # This kernel crashes when it probes for a keyboard.
        loongarch64) echo " initcall_blacklist=i8042_init" ;;
    esac
}

# boot LABEL GUEST INITRAMFS. The suite keeps its own name, because one of the examples is called init.
boot() {
    local tools column line
    local -A row
    tools=$CACHE/tools/$(qemu_tool system guests "$2")
    for column in target linux page lacks console qemu-system- board cpu cpus; do
        row[$column]=$(field guests "$2" $column)
    done
    line="console=${row[console]} loglevel=1 panic=-1 oops=panic $(kernel_options "${row[target]}")"
    line+=" PAGE_KIB=${row[page]} rdinit=/suite -- --guest ${FILTERS[*]}"
    if [[ ${row[board]} == malta ]] && ((${#line} > 210)); then
        record "$1" 0 1 0 "this board would cut TESTS short"
        return
    fi
    QEMU_MODULE_DIR=$tools/usr/lib/x86_64-linux-gnu/qemu run_suite "$1" "${row[lacks]}" "${row[linux]}" \
        "qemu-system-${row[qemu-system-]}" -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
        -accel tcg -M "${row[board]}" -cpu "${row[cpu]}" -smp "${row[cpus]}" -m 512 \
        -nodefaults -nic none -display none -serial stdio -no-reboot -kernel "$(need_kernel "$2")" -initrd "$3" \
        -append "$line"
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
