# shellcheck shell=bash
# Mode `quick`: a run for everyday work. mips is the port least like x86_64: 32-bit, big-endian, with its own numbers.

plan_quick() {
    ((${#ARCHES[@]} == 0)) || refuse "'quick' takes no ARCH"
    ARCHES=(x86_64 mips) PROFILES=${PROFILES:-debug}
    # Every test has this in its name, and a filter leaves out what is not the suite.
    # shellcheck disable=SC2034 # suite.sh reads it
    unfiltered && FILTERS=(::)
    download need_tool qemu-user
    job native_suite x86_64
    job user_suite mips
    job lint_port x86_64
    job lint_format
}
