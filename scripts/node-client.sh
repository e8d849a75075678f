# shellcheck shell=bash
# The Node client's part of each target. Sourced by make.sh.

need_node_client() {
  need_node clients/node tests/clients/node examples/node
  # npm copies the client into the example, and does not notice when its source changes.
  cp -R clients/node/src clients/node/package.json examples/node/node_modules/pg-scheduler/
}

# ESLint covers it along with all other JavaScript.
lint_node_client() { clients/node/node_modules/.bin/tsc --project clients/node; }

# Leaves pg-scheduler-VERSION.tgz in dist/. There is nothing to compile.
package_node_client() {
  need_node
  mkdir -p dist
  npm pack --silent --pack-destination dist ./clients/node >/dev/null
}

install_node_bench_tools() {
  say "Installing Node and Redis from conda-forge into $PWD"
  run_conda create -q -y -p "$PWD/env" --override-channels -c conda-forge "$@"
}

# Installs the benchmark's peers, and prints the folder of the programs that they need.
node_bench_tools() {
  local node=24.16.0 redis=8.8.0
  cached "node-$node-redis-$redis" install_node_bench_tools "nodejs=$node" "redis-server=$redis"
  PATH=$CACHE/node-$node-redis-$redis/env/bin:$PATH need_node clients/node bench/node bench/node/client
  echo "$CACHE/node-$node-redis-$redis/env/bin"
}
