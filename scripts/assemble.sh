#!/usr/bin/env bash
# Usage: assemble.sh SCRIPT. Prints a SQL script with each `\ir FILE` line replaced by that file.
set -euo pipefail
while IFS= read -r line; do
  if [[ $line = '\ir '* ]]; then "$0" "$(dirname "$1")/${line#* }"; else printf '%s\n' "$line"; fi
done <"$1"
