# shellcheck shell=bash
# Runs the libc-free suite and judges what it printed.

read -ra FILTERS <<<"${TESTS-}"

# judge STATUS [LACKS LINUX] <LOG: prints "PASSED FAILED SKIPPED REASONS", then the details of each failure.
# With LACKS and LINUX, as in guests.txt, a skip for any other reason is a failure.
judge() {
    awk -v status="$1" -v lacks="${2-}" -v linux="${3-}" '
        function number(version, parts) { split(version, parts, "."); return parts[1] * 1000 + parts[2] }
        function expected(tag) {
            if (lacks == "" || index("," lacks ",", "," tag ",")) return 1
            return tag ~ /^linux-[0-9]/ && number(substr(tag, 7)) > number(linux)
        }
        function problem(text) { failed++; details = details text "\n" }

        { console[NR] = $0 }
        /^PLAN [0-9]+$/ { plan = $2 }
        /^RUN / { last = $2; said = ""; next }
        /^PASS / { passed++ }
        /^FAIL / { failures++; problem(said $0) }
        /^SKIP / {
            skips++
            if (!expected($NF)) problem($0 ", which this kernel should have")
            else { skipped++; if (!count[$NF]++) tags[++kinds] = $NF }
        }
        /^DONE / { done = $0 }
        /Kernel panic/ { broken = "kernel panic" }
        /^HUNG: / && !broken { broken = "hang" }
        length(said) < 4000 { said = said "| " $0 "\n" }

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
            for (i = 1; i <= kinds; i++) reasons = reasons (i > 1 ? ", " : "needs ") tags[i] ": " count[tags[i]]
            printf "%d %d %d %s\n%s", passed, failed, skipped, reasons, details
        }'
}

# run_suite LABEL LACKS LINUX COMMAND...
run_suite() {
    local log passed failed skipped reasons
    log=$(log_of "$1")
    watched "${@:4}" &>"$log"
    judge $? "$2" "$3" <"$log" | {
        read -r passed failed skipped reasons || { failed=1 reasons="the log could not be judged"; }
        record "$1" "${passed:-0}" "$failed" "${skipped:-0}" "$reasons" "$(cat)"
    }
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
