#!/bin/bash
# usage: check-compose.sh
#
# Builds the image, checks it, and runs the Compose chain under real Docker and netem in a QEMU guest.
# It needs the docker-compose program, version 2.24 or later, on PATH; the guest runs a copy.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
source "$tools/guest.sh"
source "$tools/image.sh"
need docker-compose prometheus

build_image localhost/bncd "$share/source"
build_image localhost/bncd-lab "$share/source" --target lab
say "the image takes $(podman images --format '{{.Size}}' localhost/bncd)"

# Debian's Prometheus stands in for the registry's image, with the same paths and user.
mkdir "$scratch/prometheus"
cp "$(command -v prometheus)" "$scratch/prometheus"
cat >"$scratch/prometheus/Dockerfile" <<'DOCKERFILE'
FROM localhost/bncd
HEALTHCHECK NONE
COPY prometheus /bin/prometheus
USER root
RUN install --directory --owner nobody /prometheus
USER nobody
ENTRYPOINT ["/bin/prometheus", "--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
DOCKERFILE
build_image localhost/bncd-prometheus "$scratch/prometheus"

podman save --quiet --multi-image-archive --output "$share/images.tar" \
    localhost/bncd localhost/bncd-lab localhost/bncd-prometheus
cp "$(command -v docker-compose)" "$share"
run_in_guest compose
