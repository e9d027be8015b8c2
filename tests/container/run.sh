#!/usr/bin/env bash
# Builds envs/apptainer.def on a Debian root file system made here, and runs the demo in the image.
# Needs root with every capability, debootstrap and apptainer. EXTRAS=gpu builds it with CuPy.
set -euo pipefail
export PATH="$PATH:/usr/sbin"
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT

# shellcheck disable=SC2016
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
debootstrap --variant=minbase --include=python3-venv bookworm "$work/base" ${mirror:+"$mirror"} >/dev/null
# pip in there trusts the same authorities as this machine, as a site's proxy may need.
cp /etc/ssl/certs/ca-certificates.crt "$work/base/etc/ssl/certs/"
printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >"$work/base/etc/pip.conf"

apptainer --quiet build --build-arg BOOTSTRAP=localimage --build-arg BASE="$work/base" \
    --build-arg EXTRAS="${EXTRAS:-test}" --mksquashfs-args "-comp lz4" "$work/image.sif" envs/apptainer.def
cd "$work"
inside=(apptainer run --no-home --bind "$work" image.sif)
"${inside[@]}" doctor
"${inside[@]}" demo demo --cores "$(nproc)" --config 'noise={method: exact}'
test -s demo/results/report.html
echo "The demo ran in the container."
