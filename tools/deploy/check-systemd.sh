#!/bin/bash
# usage: check-systemd.sh
#
# Installs 0.1.0 under real systemd in a QEMU guest, and then upgrades, rolls back, uses and removes it.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
source "$tools/guest.sh"

released=438fb3d

# That commit's tree goes to /mnt/old in the guest, with its own folder of wheels.
share_released() {
    mkdir "$share/old" "$scratch/old"
    git -C "$repo" archive $released | tar -C "$scratch/old" -x
    cp -r "$scratch/old/deploy" "$share/old"
    cp -r "$wheels-compiled" "$share/old/wheels"
    python3 -m pip wheel --quiet --no-deps --no-index --find-links "$wheels" \
        --wheel-dir "$share/old/wheels" "$scratch/old"
}

share_wheels
share_released
run_in_guest systemd
