# shellcheck shell=bash
# The cache of tools, sysroots and kernels, which any number of runs may share.

CACHE=$(realpath -m "${BARECLONE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/bareclone}")

# cached NAME COMMAND...: unless $CACHE/NAME exists, makes it by running COMMAND in an empty folder.
# The folder gets its name only once COMMAND has succeeded, so an entry that exists is whole.
cached() {
    local entry=$CACHE/$1
    [[ -d $entry ]] && return
    mkdir -p "${entry%/*}" || return
    (
        flock 9 || exit
        [[ -d $entry ]] && exit
        progress "setting up $1"
        rm -rf "$entry.part" && mkdir "$entry.part" || exit
        (cd "$entry.part" && "${@:2}") >&2 9>&- && mv "$entry.part" "$entry" && exit
        rm -rf "$entry.part"
        echo "could not set up $1" >&2
        exit 1
    ) 9>"$entry.lock"
}
