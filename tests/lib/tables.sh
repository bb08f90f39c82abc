# shellcheck shell=bash
# Reads tests/targets.txt and tests/guests.txt.

# rows TABLE: the table without its comments.
rows() { grep -Ev '^(#|$)' "$ROOT/tests/$1.txt"; }

# names TABLE: its first column.
names() { rows "$1" | cut -d' ' -f1; }

# field TABLE NAME COLUMN: one cell. The comment that starts with "# name" heads the columns.
field() {
    awk -v name="$2" -v column="$3" '
        /^# name / { for (i = 2; i <= NF; i++) if ($i == column) at = i - 1 }
        $1 == name && at { print $at; found = 1 }
        END { exit !found }' "$ROOT/tests/$1.txt"
}

# among WORD LIST...
among() { [[ " ${*:2} " == *" $1 "* ]]; }
