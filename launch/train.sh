#!/usr/bin/env bash
# Pack what is missing and train, with the deepspeed launcher, without a scheduler.
#   launch/train.sh CONFIG [KEY=VALUE...]                       every GPU of this machine, or one CPU rank
#   launch/train.sh --num_gpus 2 CONFIG [KEY=VALUE...]          two ranks; on CPUs too
#   launch/train.sh --hostfile HOSTS CONFIG [KEY=VALUE...]      several machines
# Options before CONFIG go to the launcher.
set -euo pipefail

options=()
while [[ ${1:-} == -* ]]; do
    case $1 in
        *=* | --no_ssh | --no_ssh_check | --force_multi | --bind_cores_to_rank) options+=("$1"); shift ;;
        -h | --help) break ;;
        *) options+=("$1" "${2:?$1 needs a value}"); shift 2 ;;
    esac
done
if [[ $# -eq 0 || $1 == -* ]]; then
    sed -n '2,6s/^# //p' "$0" >&2
    exit 2
fi

if [[ -n ${CUDA_VISIBLE_DEVICES:-} && ${options[*]:-} == *--num_gpus* ]]; then
    echo "error: with --num_gpus the launcher ignores CUDA_VISIBLE_DEVICES, and takes the first GPUs. Give only one of the two." >&2
    exit 2
fi

venv=$(dirname "$0")/../.venv/bin
if ! command -v poet-hpc >/dev/null && [[ -x $venv/poet-hpc ]]; then PATH=$(cd "$venv" && pwd):$PATH; fi
if [[ ${options[*]:-} != *--master_port* ]]; then
    # The launcher's fixed default would clash with any other job on this machine.
    options+=(--master_port "$(python -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')")
fi
exec deepspeed "${options[@]}" --no_local_rank --module poet_hpc train --pack "$@"
