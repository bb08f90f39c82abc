# shellcheck shell=bash
# The recipes of docs/sandboxing.md and the one for tokio, built from the packaged crate.

# recipe_checks CRATE
recipe_checks() {
    local RECIPES=$OUT/build/recipes
    if check "package builds the sandboxing recipes" build_recipe "$1" sandboxing.md; then
        check "recipe for a rootless container" container_is_confined
        if ((EUID)); then
            record "recipe for a confined service" 0 0 1 "needs root"
        elif ! has_landlock; then
            record "recipe for a confined service" 0 0 1 "needs landlock"
        else
            check "recipe for a confined service" service_is_confined
        fi
    fi
    check "package builds the tokio recipe" build_recipe "$1" interop.md && check "recipe for tokio" tokio_recipe_runs
    check "package builds the supervisor" build_supervisor "$1" && check "supervisor as PID 1" supervisor_supervises
}

# build_recipe CRATE PAGE: leaves the page's programs in $RECIPES/debug. A main.rs is another recipe's.
build_recipe() (
    folder=$SCRATCH/recipe-${2%.md}
    mkdir -p "$folder/src/bin" && write_first_program "$folder" "path = \"$1\", features = [\"std\"]" "$2" &&
        cd "$folder" && rm -f src/main.rs && recipe_cargo build
)

recipe_cargo() { CARGO_TARGET_DIR=$RECIPES CARGO_PROFILE_DEV_DEBUG=false RUSTFLAGS=-Dwarnings cargo "$@"; }

# landlock_create_ruleset(2) gives its version.
has_landlock() { perl -e 'exit(syscall(444, 0, 0, 1) < 1)'; }

# in_public_folder PROGRAM...: enters a new folder that any user can reach and write, with copies of the programs.
# Sets ORDINARY to the words that run a command as an ordinary user. Call it in a subshell.
in_public_folder() {
    ORDINARY=(env)
    ((EUID)) || ORDINARY=(setpriv --reuid 12345 --regid 12346 --clear-groups)
    PUBLIC=$(mktemp -d) && trap 'rm -rf "$PUBLIC"' EXIT && chmod 777 "$PUBLIC" && install -t "$PUBLIC" "$@" &&
        cd "$PUBLIC" || return
}

# fails_with CODE TEXT COMMAND...
fails_with() {
    local said status
    said=$(watched "${@:3}")
    status=$?
    [[ $status == "$1" && $said == *"$2"* ]] || fail "expected status $1 and '$2', but got $status and: $said"
}

# Asks for the id of the session keyring, which only a filter refuses with EPERM.
# shellcheck disable=SC2016 # perl expands it
KEYCTL='syscall(250, 0, -3, 0); print "keyctl: $!\n"'

# shellcheck disable=SC2016 # the inner shell expands these
container_is_confined() (
    in_public_folder "$RECIPES/debug/container" || exit
    run=("${ORDINARY[@]}" ./container .)
    says "1 0 box /work"$'\n'"bin dev lib lib64 proc tmp usr work" \
        "${run[@]}" sh -c 'echo $$ $(id -u) $(uname -n) $PWD; echo $(ls /); touch /tmp/file made' &&
        [[ -e made ]] &&
        says $'CapEff:\t0000000000000000' "${run[@]}" grep CapEff /proc/self/status &&
        says "keyctl: Operation not permitted" "${run[@]}" perl -e "$KEYCTL" &&
        fails_with 0 127.0.0.1 "${run[@]}" cat /proc/net/fib_trie &&
        fails_with 1 "Read-only file system" "${run[@]}" mkdir /new &&
        fails_with 0 " /usr ro,nosuid,nodev" "${run[@]}" cat /proc/self/mountinfo &&
        fails_with 1 "bind of missing at /work" "${ORDINARY[@]}" ./container missing true
)

# shellcheck disable=SC2016 # the inner shell expands these
service_is_confined() (
    in_public_folder "$RECIPES/debug/service" && mkdir -m 777 state && install -m 666 /dev/null other || exit
    run=(./service state)
    says "65534 65534" "${run[@]}" sh -c 'echo $(id -u) $(id -G); touch made' && [[ -e state/made ]] &&
        says $'CapEff:\t0000000000000400\nCapBnd:\t0000000000000400' "${run[@]}" grep -E 'Cap(Eff|Bnd)' /proc/self/status &&
        says "keyctl: Operation not permitted" "${run[@]}" perl -e "$KEYCTL" &&
        fails_with 1 "Permission denied" "${run[@]}" cat ../other &&
        fails_with 1 "Permission denied" "${run[@]}" touch ../new
)

# The first program writes more to each pipe than it holds. The third closes both and goes on.
tokio_recipe_runs() {
    local limit=$RECIPES/debug/limit
    says "exited with code 3, after 300000 and 200000 bytes" \
        "$limit" 90 sh -c 'head -c 200000 /dev/zero >&2; head -c 300000 /dev/zero; exit 3' &&
        fails_with 0 "SIGKILL" "$limit" 1 sleep 600 &&
        fails_with 0 "SIGKILL" "$limit" 1 sh -c 'exec sleep 600 >&- 2>&-' &&
        fails_with 1 "NotFound" "$limit" 90 /no/such
}
