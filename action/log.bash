# shellcheck shell=bash
# Sourced by a script that prints text of the user's or the guest's.
#
# The runner obeys `::command::` and `##[command]` in a step's output. It is told here to obey none
# until it sees a random token, which no program that the script starts is given.

# One stream keeps the text between the two lines.
exec 2>&1
unset token
token=$(od -An -N16 -tx1 /dev/urandom | tr -d ' ')

stop_commands() { echo "::stop-commands::$token"; }
# The text before it may lack its last newline.
resume_commands() { printf '\n::%s::\n' "$token"; }

# annotate LEVEL MESSAGE
annotate() {
    local message=${2//%/%25}
    message=${message//$'\r'/%0D}
    resume_commands
    echo "::$1 title=Headcrash::${message//$'\n'/%0A}"
    stop_commands
}

stop_commands
trap resume_commands EXIT
