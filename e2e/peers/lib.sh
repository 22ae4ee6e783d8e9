# shellcheck shell=bash disable=SC2154
# What the scripts of MinIO and SeaweedFS share. The caller sets `dir`.

# need PACKAGE: puts the programs of a package from conda-forge on PATH.
need() {
  local programs
  programs=$("$(dirname "$(realpath "$0")")/../conda" "$1")
  PATH=$programs:$PATH
}

# start NAME COMMAND...: runs a server in the background.
start() {
  local name=$1
  shift
  mkdir -p "$dir"/{run,log}
  "$@" >>"$dir/log/$name.log" 2>&1 </dev/null &
  echo $! >"$dir/run/$name.pid"
}

# await COMMAND...: repeats it until it succeeds.
await() {
  for _ in $(seq 240); do
    "$@" >/dev/null 2>&1 && return
    sleep 0.5
  done
  echo "not ready in two minutes: see $dir/log" >&2
  return 1
}

# Kills the servers that `start` ran, and ends the script.
stop_all() {
  local pidfile pid
  for pidfile in "$dir"/run/*.pid; do
    [[ -s $pidfile ]] || continue
    pid=$(<"$pidfile")
    rm "$pidfile"
    # A server that has died may have left its id to another process.
    [[ $(readlink "/proc/$pid/fd/1") == "$dir"/log/* ]] || continue
    kill -9 "$pid" || continue
    # Until its last thread has gone, it holds its ports.
    while [[ $(find "/proc/$pid/task" -mindepth 1 -maxdepth 1 2>/dev/null | wc -l) -gt 1 ]]; do sleep 0.1; done
  done
  exit 0
}
