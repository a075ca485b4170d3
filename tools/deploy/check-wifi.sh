#!/bin/bash
# usage: check-wifi.sh
#
# Runs bncd-setup's --wifi on simulated radios, under NetworkManager in a QEMU guest, over three boots.
# The invitations come from the bncd on PATH.
# It shows that the commands work on Linux's own Wi-Fi stack, and nothing of a real radio or its driver.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/guest.sh"
need bncd
share_package

bncd mesh init "$scratch/farm"
for name in shed gate; do bncd mesh invite "$scratch/farm" $name --out "$share/$name.key"; done

guest=guest-wifi guest_packages=iw,network-manager,wpasupplicant,wireless-regdb,openssh-server,openssh-client
keep_guest
for boot in first second third; do run_in_guest wifi $boot; done
