#!/bin/bash
# usage: check-systemd.sh
#
# Installs, uses, upgrades and removes the service under real systemd, in a QEMU guest.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
source "$tools/guest.sh"

share_wheels
run_in_guest systemd
