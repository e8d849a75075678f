#!/usr/bin/env bash
# Usage: assemble.sh SCRIPT. Prints a SQL script with each `\ir FILE` line replaced by that file.
set -euo pipefail
folder=$(dirname "$1")
while IFS= read -r line; do
  if [[ $line = '\ir '* ]]; then "$0" "$folder/${line#* }"; else printf '%s\n' "$line"; fi
done <"$1"
