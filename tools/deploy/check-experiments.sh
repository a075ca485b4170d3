#!/bin/bash
# usage: check-experiments.sh
#
# Runs deploy/experiment.sh in namespaces and in containers, under real netem and Docker in a QEMU guest.
# It needs the docker-compose program, version 2.24 or later, on PATH; the guest runs a copy.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
source "$tools/guest.sh"
source "$tools/image.sh"
need docker-compose

share_wheels
build_image localhost/bncd-lab "$share/source" --target lab
podman save --quiet --output "$share/images.tar" localhost/bncd-lab
cp "$(command -v docker-compose)" "$share"
run_in_guest experiments
