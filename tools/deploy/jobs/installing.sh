# In the guest: what the jobs that install the package share.
# shellcheck shell=bash
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"; journalctl --no-pager --lines 30 --unit "bncd*"' ERR

refused() { ! "$@"; }
eventually() {
    for _ in {1..120}; do "$@" && return; sleep 1; done
    return 1
}
apt_install() { apt-get install --yes --quiet=2 "$@"; }
is_purged() { refused grep . <(find /etc /opt /usr /var/lib -name '*bncd*'); }
