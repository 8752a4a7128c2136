#!/bin/sh
# rustc runs this as its linker. In place of a program, it writes a list of what there was to link:
# a file, -L folder, -l library or -T script on each line.
# It keeps the files, which rustc is about to delete.
set -eu

previous=
for argument; do
    [ "$previous" = -o ] && output=$argument
    previous=$argument
done

kept=$output.inputs
rm -rf "$kept"
mkdir "$kept"

previous=
for argument; do
    case $previous:$argument in
        -o:*) ;;
        -L:*) printf '%s\n' "-L$argument" ;;
        -T:* | --script:*) printf '%s\n' "-T$argument" ;;
        *:--script=*) printf '%s\n' "-T${argument#*=}" ;;
        *:-l* | *:-T?*) printf '%s\n' "$argument" ;;
        *:/*.o | *:/*.rlib | *:/*.a)
            copy=$kept/${argument##*/}
            ln -f "$argument" "$copy" 2>/dev/null || cp "$argument" "$copy"
            printf '%s\n' "$copy"
            ;;
    esac
    previous=$argument
done >"$output"
