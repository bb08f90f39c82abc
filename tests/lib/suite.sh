# shellcheck shell=bash
# Runs the libc-free suite and judges what it printed.

read -ra FILTERS <<<"${TESTS-}"

# judge STATUS [LACKS LINUX] <LOG: prints "PASSED FAILED SKIPPED REASONS", then the details of each failure.
#
# A skip counts only if the same run might have the test on another machine. No machine gives qemu-user a real kernel,
# makes a guest of itself, or changes what a guest lacks, so those tests are "not for this run".
# With LACKS and LINUX, as in guests.txt, a skip for any other reason is a failure.
# The file $FATES gets "tried NAME" or "left NAME" for each test.
judge() {
    awk -v status="$1" -v lacks="${2-}" -v linux="${3-}" -v fates="${FATES:-/dev/null}" '
        function number(version, parts) { split(version, parts, "."); return parts[1] * 1000 + parts[2] }
        function expected(tag) {
            if (lacks == "") return tag == "real-kernel" || tag == "guest"
            if (index("," lacks ",", "," tag ",")) return 1
            return tag ~ /^linux-[0-9]/ && number(substr(tag, 7)) > number(linux)
        }
        function problem(text) { failed++; details = details text "\n" }
        function fate(word, name) { name = $2; sub(/:$/, "", name); print word, name >>fates }
        function note(kind, tag) { if (!count[kind, tag]++) tags[kind, ++kinds[kind]] = tag }
        function list(kind, i, text) {
            for (i = 1; i <= kinds[kind]; i++)
                text = text (i > 1 ? ", " : kind " ") tags[kind, i] ": " count[kind, tags[kind, i]]
            return text
        }

        BEGIN { counts = "needs"; left = "not for this run:" }
        { console[NR] = $0 }
        /^PLAN [0-9]+$/ { plan = $2 }
        /^RUN / { last = $2; said = ""; next }
        /^PASS / { passed++; fate("tried") }
        /^FAIL / { failures++; fate("tried"); problem(said $0) }
        /^SKIP / {
            skips++
            if (expected($NF)) { note(left, $NF); fate("left") }
            else if (lacks != "") problem($0 ", which this kernel should have")
            else { skipped++; note(counts, $NF); fate("tried") }
        }
        /^DONE / { done = $0 }
        /Kernel panic/ { broken = "kernel panic" }
        /^HUNG: / && !broken { broken = "hang" }
        length(said) < 12000 { said = said "| " $0 "\n" }

        END {
            counted = sprintf("DONE %d passed, %d failed, %d skipped", passed, failures, skips)
            if (!broken) {
                if (!done) broken = "ended early with status " status
                else if (!plan) broken = "no test was planned"
                else if (done != counted || passed + failures + skips != plan) broken = "the results do not match PLAN " plan
                else if (status && !failures) broken = "exit status " status
            }
            if (broken) {
                problem(broken "; last test started: " (last ? last : "none"))
                for (i = NR > 40 ? NR - 39 : 1; i <= NR; i++) details = details "| " console[i] "\n"
            }
            reasons = list(counts) (kinds[counts] && kinds[left] ? "; " : "") list(left)
            printf "%d %d %d %s\n%s", passed, failed, skipped, reasons, details
        }'
}

# run_suite LABEL LACKS LINUX COMMAND...
run_suite() {
    local log passed failed skipped reasons
    log=$(log_of "$1")
    watched "${@:4}" &>"$log"
    FATES=$SCRATCH/fates.$BASHPID judge $? "$2" "$3" <"$log" | {
        read -r passed failed skipped reasons || { failed=1 reasons="the log could not be judged"; }
        record "$1" "${passed:-0}" "$failed" "${skipped:-0}" "$reasons" "$(cat)"
    }
}

# no_test_is_lost FATES...: each test that one run left out was tried by another.
no_test_is_lost() {
    awk '$1 == "left" { left[$2] } $1 == "tried" { tried[$2] }
        END { for (name in left) if (!(name in tried)) { print "no run can have " name; lost = 1 } exit lost }' "$@"
}

# built LABEL TARGET PROFILE: builds the programs and sets BIN to their folder, or records the failure.
built() {
    BIN=$(programs_folder "$2" "$3")
    attempt "$1 build" port_cargo "$2" build --profile "${3/debug/dev}" -p suite -p examples
}

# The programs in $BIN, the suite included.
programs() { find "$BIN" -maxdepth 1 -type f -executable; }

# Whether to run what is not the suite.
unfiltered() { ((${#FILTERS[@]} == 0)); }
