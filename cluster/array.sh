#!/bin/bash
# Read DATA in N independent Slurm array tasks; then merge their statistics, and select:
#
#   array.sh DATA STATS N [FLAGS OF pcdist stats] [-- FLAGS OF pcdist select]
#
# Run it from a folder that all nodes share, with pcdist on the PATH. Slurm's own variables, such
# as SBATCH_PARTITION and SBATCH_TIMELIMIT, apply to both jobs. It prints the number of the last
# job, whose output is the selection.
set -euo pipefail

# Slurm runs this same file, with the step as its first argument.
step=submit
if [[ ${1:-} == --step=* ]]; then
    step=${1#--step=}
    shift
fi
if (($# < 3)) || [[ ! $3 =~ ^[1-9][0-9]*$ ]]; then
    echo "Usage: array.sh DATA STATS N [STATS FLAGS] [-- SELECT FLAGS]" >&2
    exit 2
fi
arguments=("$@")
data=$1 stats=${2%/} count=$3
shift 3
reading=()
while (($#)) && [[ $1 != -- ]]; do
    reading+=("$1")
    shift
done
selecting=("${@:2}")

case $step in
submit)
    if [[ -e $stats ]]; then
        echo "Error: $stats exists. Name a new path, or remove it first." >&2
        exit 2
    fi
    mkdir -p -- "$stats.parts"
    script=$(realpath -- "$0")
    array=$(sbatch --parsable --job-name pcdist-part --array "1-$count" \
        "$script" --step=part "${arguments[@]}")
    sbatch --parsable --job-name pcdist-select --dependency "afterok:${array%%;*}" \
        --kill-on-invalid-dep yes "$script" --step=select "${arguments[@]}"
    ;;
part)
    # A task that Slurm runs again replaces its own part.
    exec pcdist stats --overwrite --output "$stats.parts/$SLURM_ARRAY_TASK_ID.stats" \
        --part "$SLURM_ARRAY_TASK_ID/$count" "${reading[@]}" -- "$data"
    ;;
select)
    parts=()
    for ((i = 1; i <= count; i++)); do
        parts+=("$stats.parts/$i.stats")
    done
    pcdist merge --overwrite --output "$stats" -- "${parts[@]}" >&2
    exec pcdist select "${selecting[@]}" -- "$stats"
    ;;
*)
    echo "Error: there is no step '$step'." >&2
    exit 2
    ;;
esac
