# shellcheck shell=bash
# Spawns under tools that change what a child may share with its caller.

# spawns_under SANITIZER: a debug build of a threaded program with std.
spawns_under() (
    local folder=$OUT/build/sanitized
    mkdir -p "$folder/src" && cp Cargo.lock "$folder" && cp tests/programs/many_spawns.rs "$folder/src/main.rs" || exit
    printf '%s\n' '[workspace]' '[package]' 'name = "many-spawns"' 'edition = "2024"' \
        '[dependencies]' "bareclone.path = \"$ROOT\"" >"$folder/Cargo.toml"
    cd "$folder" || exit
    RUSTC_BOOTSTRAP=1 RUSTFLAGS="-Dwarnings -Zsanitizer=$1 -Cunsafe-allow-abi-mismatch=sanitizer" \
        cargo build --offline --target "$HOST" --target-dir "$1" || exit
    TSAN_OPTIONS=halt_on_error=1 watched "$1/$HOST/debug/many-spawns"
)

# Valgrind aborts at a clone that it does not know.
spawns_under_valgrind() (
    local said
    use_tool valgrind && built "native valgrind" x86_64 debug || exit
    export VALGRIND_LIB=$CACHE/tools/valgrind/usr/libexec/valgrind
    watched valgrind.bin -q --tool=none "$BIN/sandbox" true || exit
    said=$(watched valgrind.bin -q --tool=none "$BIN/sandbox" /no/such)
    [[ $? == 127 && $said == *ENOENT* ]] || fail "it printed: $said"
)

host_checks() {
    check "native under AddressSanitizer" spawns_under address
    check "native under ThreadSanitizer" spawns_under thread
    check "native under Valgrind" spawns_under_valgrind
}
