#!/bin/sh
# usage: purge.sh purge
#
# Removes what an uninstalled node has left: its settings, keys, state, received files and user.
# It is also the package's postrm, which dpkg runs when all other files of the package are gone.
set -eu
[ "$1" = purge ] && [ ! -e /opt/bncd/current ] || exit 0

rm -rf /etc/bncd /var/lib/bncd /etc/systemd/system/bncd.service.d
if getent passwd bncd >/dev/null; then userdel bncd; fi
for group in bncd bncd-hosts; do
    if getent group $group >/dev/null; then groupdel $group; fi
done
