# shellcheck shell=bash
# The `sandbox` example, beside the tools whose options it has: Debian's bwrap and unshare.

sandbox_checks() {
    built "native sandbox" x86_64 debug || return
    check "sandbox builds the tree that bwrap does" sandbox_matches_bwrap
    check "sandbox keeps root inside from undoing a mount" sandbox_holds_root
    if ((EUID)); then
        record "sandbox maps the ids that unshare does" 0 0 1 "needs root"
    else
        check "sandbox maps the ids that unshare does" sandbox_maps_like_unshare
    fi
}

USR="--ro-bind /usr /usr --symlink usr/bin /bin --symlink usr/lib /lib --symlink usr/lib64 /lib64"

# describe_tree TOOL ARG...: each uncovered mount with its flags and type, each file, and the program's privileges.
# shellcheck disable=SC2016 # the inner shell expands these
describe_tree() {
    watched "${ORDINARY[@]}" "$@" sh -c '
        sed -E "s/^([^ ]+ ){4}([^ ]+ [^ ]+).* - ([^ ]+).*/mount \2 \3/" /proc/self/mountinfo
        find / \( -path /usr -o -path /proc \) -prune -o -printf "%p %y %m %U:%G %l\n"
        grep -E "^(Uid|Gid|CapEff|NoNewPrivs)" /proc/self/status' |
        awk '{ last[$1 == "mount" ? $2 : NR] = $0 } END { for (key in last) print last[key] }' | sort
}

# Evens out what docs/sandboxing.md lists as different.
without_known_differences() {
    sed -E -e 's|^(/dev/shm d) 1777|\1 755|' -e 's|^(/above[^ ]* d) 700|\1 755|' \
        -e 's|^(/dev/pts d 755) .*|\1|' -e '\:^mount /dev/(null|zero|full|u?random|tty) : { s/,nosuid//; s/ r[ow]\b/ ro/ }'
}

sandbox_matches_bwrap() (
    in_public_folder "$BIN/sandbox" && "${ORDINARY[@]}" mkdir -p data/inner && "${ORDINARY[@]}" touch data/file || exit
    while read -ra words; do
        ours=$(describe_tree ./sandbox "${words[@]}") && theirs=$(describe_tree bwrap "${words[@]}") &&
            [[ $ours == *"mount /usr ro,"* ]] || fail "${words[*]}: $ours ${theirs-}" || exit
        diff <(without_known_differences <<<"$theirs") <(without_known_differences <<<"$ours") ||
            fail "they differ for ${words[*]}" || exit
    done <<EOF
$USR --proc /proc --dev /dev --unshare-pid
$USR --proc /proc
$USR --proc /proc --tmpfs /tmp --tmpfs /tmp/a/b --dir /var/empty --symlink ../tmp /var/tmp --unshare-net
$USR --proc /proc --bind data /data --ro-bind data/file /data/file --tmpfs /data/inner --ro-bind data /above/it/data
--dir /real --symlink real /link --bind $PUBLIC/data /link/data $USR --ro-bind /dev /usr/src --unshare-pid --proc /proc
--tmpfs /hidden --dir /hidden/old --tmpfs /hidden --ro-bind data/file /above/file $USR --proc /proc --unshare-user
EOF
)

sandbox_holds_root() (
    in_public_folder "$BIN/sandbox" && mkdir -m 777 data || exit
    read -ra run <<<"./sandbox -rp $USR --proc /proc --dev /dev --ro-bind data /data"
    run=("${ORDINARY[@]}" "${run[@]}")
    undo='mount -o remount,bind,rw /data; touch /data/file'
    fails_with 1 "Read-only file system" "${run[@]}" sh -c "$undo" &&
        fails_with 1 "Read-only file system" "${run[@]}" unshare -rm sh -c "$undo" && [[ ! -e data/file ]]
)

# with_own_etc COMMAND...: as an ordinary user, in a private mount namespace whose /etc is ./etc.
with_own_etc() {
    watched unshare --mount --propagation private sh -c 'mount -n --bind etc /etc && exec "$@"' sh "${ORDINARY[@]}" "$@"
}

# refuses_to_map TEXT [WORD...]: the words come before the command.
refuses_to_map() {
    local said
    said=$(with_own_etc "${@:2}" ./sandbox --map-auto /bin/echo ran)
    [[ $? == 125 && $said == *"$1"* && $said != *ran ]] || fail "expected '$1', but it printed: $said"
}

sandbox_maps_like_unshare() (
    in_public_folder "$BIN/sandbox" && mkdir -m 755 etc && umask 022 || exit
    echo "tester:x:12345:12346::/:/bin/sh" >etc/passwd
    show=(cat /proc/self/{uid_map,gid_map,setgroups})
    for owner in tester 12345; do
        printf '%s\n' tester2:100000:10 "$owner:200000:65536" "$owner:400000:5" >etc/subuid
        printf '%s\n' 12346:100000:10 "$owner:300000:1000" >etc/subgid
        for option in -U -r; do
            ours=$(with_own_etc ./sandbox --map-auto $option "${show[@]}") && [[ $ours == *200000*300000* ]] &&
                diff <(with_own_etc unshare --map-auto $option "${show[@]}") - <<<"$ours" || fail "$owner $option: $ours" || exit
        done
    done
    read -ra tree <<<"$USR --bind . /work"
    with_own_etc ./sandbox --map-auto -rpn "${tree[@]}" sh -c 'touch /work/a && chown 7:8 /work/a' &&
        with_own_etc ./sandbox --map-auto "${tree[@]}" touch /work/b &&
        says $'200006:300007\n200000:300000' stat -c %u:%g a b || exit

    refuses_to_map "newuidmap, of the package uidmap" env PATH=/no/such || exit
    echo "tester:4294967290:100" >etc/subgid && refuses_to_map "newgidmap has failed" || exit
    printf '%s\n' tester:1:0 tester:x:1 tester >etc/subgid && refuses_to_map "/etc/subgid has no range for uid 12345" || exit
    rm etc/subuid && refuses_to_map "cannot read /etc/subuid"
)
