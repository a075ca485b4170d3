# Builds the Dockerfile with Podman, on a base made here, so that no image registry is needed.
# shellcheck shell=bash source-path=SCRIPTDIR
# shellcheck disable=SC2154  # common.sh, which the caller has sourced, sets the rest

base_image=localhost/bncd-base:$suite

import_base() {
    need mmdebstrap podman
    podman image exists "$base_image" && return
    say "building $base_image"
    mmdebstrap --quiet --variant=minbase --dpkgopt='path-exclude=/usr/share/doc/*' \
        --dpkgopt='path-exclude=/usr/share/locale/*' --dpkgopt='path-exclude=/usr/share/man/*' "$suite" - |
        podman import --quiet --change ENV=PATH=/usr/local/bin:/usr/sbin:/usr/bin - "$base_image"
}

# build_image TAG FOLDER [OPTION...]
build_image() {
    local tag=$1 folder=$2
    shift 2
    import_base
    prepare_wheels
    say "building $tag"
    podman build --quiet --log-level error --pull=never --format docker --isolation chroot --network host \
        --build-arg "BASE_IMAGE=$base_image" --volume "$wheels:/wheels:ro" \
        --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels --tag "$tag" "$@" "$folder" >/dev/null
}
