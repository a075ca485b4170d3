#!/bin/bash
# usage: experiment.sh [--docker | --check] FILE [FOLDER]
#
# Runs the experiment that FILE describes, in network namespaces or with --docker in containers, and leaves
# its results in FOLDER. That must be new or empty, and is by default named after FILE and the time.
# With --check it only checks FILE, and says what it would do.
# experiments/ beside this script has examples, and docs/research.md explains them.
set -euo pipefail

script=$(readlink -f "$0")

fail() { echo "experiment.sh: $*" >&2; exit 2; }

need() {
    local program
    for program; do command -v "$program" >/dev/null || fail "$program is not on PATH"; done
}

say_where() {
    [[ ! -d $folder/logs ]] || echo "The logs and any results are in $folder." >&2
}

# The kernel removes the namespaces, and all that runs in them, however this ends.
in_namespaces() {
    PATH=$PATH:/usr/sbin:/sbin
    need bncd ip tc nsenter setpriv unshare
    trap say_where EXIT
    local privilege=()
    ((EUID == 0)) || privilege=(--map-root-user)
    # unshare ignores SIGTERM, so this shell stays to be signalled, and takes unshare with it when it goes.
    setpriv --pdeathsig KILL unshare "${privilege[@]}" --net --pid --mount-proc --kill-child \
        bncd testbed namespaces -- "$file" "$folder"
}

# lab COMMAND...: runs it in a container that has the results' volume, and no network.
lab() {
    docker run --rm --interactive --user root --cap-drop ALL --network none --no-healthcheck --env SUBNETS \
        --volume "$project:/results" --workdir /tmp bncd-lab "$@"
}

# The results come out through a pipe, so that they belong to the user, wherever Docker runs.
keep_results_and_clear_up() {
    trap '' INT TERM
    if [[ -s $nodes ]]; then
        docker compose --project-name "$project" --file "$nodes" down --timeout 1 || true
        lab tar --create --directory /results --exclude .running . </dev/null |
            tar --extract --no-same-owner --no-overwrite-dir --directory "$folder" || true
    fi
    docker volume rm --force "$project" >/dev/null
    rm -f "$nodes"
    say_where
}

in_containers() {
    need docker tar
    export COMPOSE_PROGRESS=${COMPOSE_PROGRESS:-quiet}
    echo "Building the image." >&2
    docker build --quiet --target lab --tag bncd-lab ${BASE_IMAGE:+--build-arg BASE_IMAGE} "${script%/*}/.." >/dev/null

    project=bncd-experiment-$$-$RANDOM
    nodes=$(mktemp)
    trap keep_results_and_clear_up EXIT
    # shellcheck disable=SC2016
    lab sh -c 'cat >"./$0" && exec bncd testbed compose -- "$0" /results "$1"' "${file##*/}" "$project" \
        <"$file" >"$nodes"
    mkdir -p -- "$folder"
    docker compose --project-name "$project" --file "$nodes" up --detach
    lab bncd testbed conduct /results </dev/null
}

run=in_namespaces
is_check=false
operands=()
for argument; do
    case $argument in
    -h | --help) sed -n '2,/^set /s/^# \?//p' "$script"; exit ;;
    --docker) run=in_containers ;;
    --check) is_check=true ;;
    -*) fail "unknown option $argument" ;;
    *) operands+=("$argument") ;;
    esac
done
((${#operands[@]} == 1 || ${#operands[@]} == 2)) || fail "give an experiment's file, and perhaps a folder"
file=${operands[0]}
[[ -f $file && -r $file ]] || fail "cannot read $file"
if $is_check; then
    need bncd
    exec bncd testbed check -- "$file"
fi
folder=${operands[1]:-$(basename -- "$file" .toml)-$(date +%Y%m%d-%H%M%S)}
[[ -z $(ls -A -- "$folder" 2>/dev/null) ]] || fail "$folder is not an empty folder; name another for the results"

# Ctrl-C is for the conductor, which ends the run early and keeps its results.
trap : INT
$run
