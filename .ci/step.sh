# shellcheck shell=bash

# Runs a command under a heading that names it.
step() {
    printf '\n== %s\n' "$*"
    "$@"
}
