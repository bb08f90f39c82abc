# shellcheck shell=bash
# Checks which files of src/ use which. docs/architecture.md has the rules.

LAYERS=(sys types procfs raw error task command/request command/plan command/context
    command/order command/steps command/engine command/builder command/starting command/launch
    command/options command rt interop)

# uses FILE: each path in its code that starts with crate, super or self, from the crate's root.
# An exported macro expands in the user's crate, and has a name with two underscores at our root.
uses() {
    local module=${1%.rs}
    sed 's|//.*||; s|pub(in [^)]*)||' "$1" | tr '\n' ' ' |
        grep -oE '[$]?\b(crate|super|self)::[[:alnum:]_:]*(\{[^;]*|\*)?' |
        awk -v module="${module%/mod}" -v exports="$(grep -c 'macro_export' "$1")" '
            exports && /^[$]/ { next }
            {
                split($0, halves, "{")
                count = split(substr($0, length(halves[1]) + 2), names, ",")
                if (!count) names[count = 1] = ""
                for (i = 1; i <= count; i++) {
                    path = names[i]
                    sub(/ as .*/, "", path)
                    gsub(/[ {}]/, "", path)
                    if (path == "" && i > 1) continue
                    path = halves[1] path
                    gsub(/::/, "/", path)
                    if (!sub(/^[$]?crate/, "", path)) path = "/" module "/" path
                    gsub(/\/self/, "", path)
                    while (sub(/\/[^\/]+\/super/, "", path)) {}
                    if (path !~ /^\/__/) print substr(path, 2)
                }
            }'
}

# layer_of PATH: its index in LAYERS.
layer_of() {
    local index
    for index in "${!LAYERS[@]}"; do
        [[ ${1%.rs}/ == "${LAYERS[index]}"/* ]] && echo "$index" && return
    done
    return 1
}

# file_of PATH: the file of the innermost module in it.
file_of() {
    local path=$1
    until [[ -e $path.rs || -e $path/mod.rs || $path != */* ]]; do
        path=${path%/*}
    done
    [[ -e $path.rs ]] && echo "$path.rs" || echo "$path/mod.rs"
}

# layers_hold SRC
layers_hold() (
    local file path own other status=0 edges=
    cd "$1" || exit
    while read -r file; do
        own=$(layer_of "$file") || fail "$file is in no layer" || status=1
        while read -r path; do
            if ! other=$(layer_of "$path"); then
                fail "$file imports $path through the root" || status=1
            elif ((other > own)); then
                fail "$file imports $path from a later layer" || status=1
            elif [[ ${file%%/*} == "${path%%/*}" && $file =~ ^(command|error)/ ]]; then
                edges+="$file $(file_of "$path") "
            fi
        done < <(uses "$file")
    done < <(find . -name '*.rs' ! -path ./lib.rs -printf '%P\n')
    tsort <<<"$edges" >/dev/null || fail "files of command/ or error/ need each other" || status=1
    exit $status
)

# is_caught FILE LINE WORDS: with LINE added to FILE in a copy of src/, the check fails and says WORDS.
is_caught() {
    local copy said
    copy=$(mktemp -d -p "$SCRATCH") && cp -r src/. "$copy" && echo "$2" >>"$copy/$1" || return
    ! said=$(layers_hold "$copy" 2>&1) && [[ $said == *"$3"* ]] && return
    fail "'$2' in $1 was not caught: $said"
}

wrong_imports_are_caught() {
    is_caught error/step.rs 'use crate::task::Child;' 'later layer' &&
        is_caught task/stack.rs 'use crate::{sys, Errno};' 'through the root' &&
        is_caught raw/mod.rs 'fn f() { super::pipe(); }' 'through the root' &&
        is_caught command/context/report.rs 'use super::super::options::FdMap;' 'later layer' &&
        is_caught command/options/exec.rs 'use super::{files, program};' 'need each other' &&
        is_caught error/cause.rs 'use super::texts::Texts;' 'need each other' &&
        is_caught loose.rs '' 'no layer'
}
