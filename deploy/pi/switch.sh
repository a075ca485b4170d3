# Sourced by install.sh: changes the running release, and changes back if the node is the worse for it.
#
# $home/current and $home/previous are links to releases. Each release has a folder `kept`, with the
# settings and the unit that it last ran with. It holds no key, since a key may be retired at any time.
# shellcheck shell=bash disable=SC2154

steady_seconds=10 # that a node must run for, however soon its links are back
drop_ins=(tun.conf hosts.conf)

# keep_state RELEASE
keep_state() {
    local kept=$1/kept each
    rm -rf "$kept.new"
    install -d -m 0700 "$kept.new" "$kept.new/etc"
    if [[ -e $etc/bncd.toml ]]; then cp -a "$etc/bncd.toml" "$kept.new/etc"; fi
    if [[ -e $unit ]]; then cp -a "$unit" "$kept.new/unit"; fi
    for each in "${drop_ins[@]}"; do
        if [[ -e $unit.d/$each ]]; then cp -a "$unit.d/$each" "$kept.new"; fi
    done
    rm -rf "$kept"
    mv "$kept.new" "$kept"
}

# restore_unit RELEASE: the user's own drop-ins stay.
restore_unit() {
    if [[ -e $1/kept/unit ]]; then cp -a "$1/kept/unit" "$unit"; fi
}

# put_back COPY FILE: with no copy, there was no file.
put_back() {
    if [[ -e $1 || -L $1 ]]; then mkdir -p "${2%/*}" && cp -a --remove-destination "$1" "$2"; else rm -f "$2"; fi
}

# put_back_settings RELEASE: with the drop-ins that they may need.
put_back_settings() {
    local each
    put_back "$1/kept/etc/bncd.toml" "$etc/bncd.toml"
    for each in "${drop_ins[@]}"; do put_back "$1/kept/$each" "$unit.d/$each"; done
}

# names_same_keys RELEASE: whether its settings use the key files that the present ones do.
# Settings that cannot be read are not in force, and those that the current release last ran with count.
names_same_keys() {
    local old=$1/kept/etc/bncd.toml
    ask_settings same-keys "$old" "$etc/bncd.toml" ||
        { (($? == 2)) && ask_settings same-keys "$old" "$current/kept/etc/bncd.toml"; }
}

# restore_settings RELEASE: fails, and leaves the present ones, if that would change a key.
restore_settings() {
    if names_same_keys "$1"; then
        put_back_settings "$1"
    else
        warn "the present settings stay, since the earlier ones name other keys"
        return 1
    fi
}

keys_in() { tr -d '\0' <"$1" | sed 's/#.*//' | grep -oiE 'bncd-(key|node)-[0-9a-z-]+' | tr '[:upper:]' '[:lower:]'; }

# Whether this run brings other key files, or a key file with none of the former keys.
keys_are_replaced() {
    names_same_keys "$current" || return 0
    [[ -n $key && -e $home/undo/key ]] && ! keys_in "$etc/key" | grep -xFf <(keys_in "$home/undo/key") >/dev/null
}

# accepts_settings RELEASE
accepts_settings() { (cd / && runuser -u bncd -- "$1/bin/bncd" check --config "$etc/bncd.toml"); }

# Settings that were edited for the next release would be no way back to this one.
keep_state_of_current() {
    if accepts_settings "$current" &>/dev/null; then
        keep_state "$current"
    elif [[ ! -d $current/kept ]]; then
        warn "the installed release refuses $etc/bncd.toml, so it will not start again if it is needed"
        keep_state "$current"
    fi
}

# point NAME RELEASE: in one step, so that a power cut leaves one or the other.
point() {
    ln -sfn "$2" "$home/$1.new"
    mv -T "$home/$1.new" "$home/$1"
}

# start RELEASE
start() {
    point current "$1" && sync --file-system "$home" "$etc" &&
        systemctl daemon-reload && systemctl restart bncd.service
}

# Prints "HOST NAME" for each link that is up. A caller's number changes with a restart, so it has no name.
# The status is 2 if the settings turn the node's status off.
links_up() {
    local status
    status=$("$home/current/bin/bncd" status --json --config "$etc/bncd.toml" 2>/dev/null) || return
    python3 -c '
import json, re, sys
for link in json.load(sys.stdin)["links"]:
    if link["up"] and link["address"]:
        print(link["address"].rpartition(":")[0], re.sub(r"^caller-\d+$", "", link["peer"]))
' <<<"$status"
}

# missing_links BEFORE NOW: a link has returned if one with its name, or to its host, is up.
missing_links() {
    local host name
    while read -r host name; do
        cut -d' ' -f1 <<<"$2" | grep -qxF -- "$host" && continue
        [[ -n $name ]] && cut -d' ' -f2- <<<"$2" | grep -qxF -- "$name" && continue
        echo "${name:-$host}"
    done <<<"$1"
}

# on_trial BEFORE ALL|ANY: prints what is wrong with the node that has just started, and then fails.
on_trial() {
    local before=$1 needed=$2 began=$SECONDS missing=$1 process now
    process=$(systemctl show --value --property MainPID bncd.service)
    while :; do
        if [[ -n $missing ]] && { now=$(links_up) || (($? != 2)); }; then
            missing=$(missing_links "$before" "$now" | sort -u | paste -sd,)
            if [[ $needed == ANY && -n $now ]]; then missing=''; fi
        else
            missing=''
        fi
        if [[ $process == 0 || $(systemctl show --value --property MainPID bncd.service) != "$process" ]]; then
            echo "stopped again soon after it had started"
            return 1
        fi
        if [[ -z $missing ]] && ((SECONDS - began >= (wait < steady_seconds ? wait : steady_seconds))); then
            return
        elif ((SECONDS - began >= wait)); then
            echo "did not get its links back within $wait s (missing: ${missing//,/, })"
            return 1
        fi
        sleep 1
    done
}

# From here until `settle`, any end of the script leads back to what ran before.
begin_switch() {
    trap '' HUP PIPE # the terminal may be at the far end of the very links that are about to drop
    trap 'exit 1' INT TERM
    links_before=''
    if [[ -n $current ]]; then
        if ((wait)) && systemctl is-active --quiet bncd.service && ! links_before=$(links_up); then
            warn "the node serves no status, so its links cannot be checked"
        fi
        keep_state_of_current
    fi
    keep_state "$home/undo"
    chmod 0700 "$home/undo"
    rm -f "$home/undo/key" # a power cut may have left one
    if [[ -e $etc/key ]]; then cp -a "$etc/key" "$home/undo/key"; fi
    restarted=false
    trap undo_switch EXIT
}

undo_switch() {
    trap '' INT TERM
    set +e
    if [[ -n $revert_after ]]; then disarm_revert; fi
    restore_unit "$home/undo"
    if ! $restarted; then # so no node has used what this run has brought
        put_back_settings "$home/undo"
        put_back "$home/undo/key" "$etc/key"
    else
        restore_settings "$home/undo"
        accepts_settings "$current" &>/dev/null || restore_settings "$current"
        if start "$current"; then
            warn "went back: the release that ran before is running again, with the present keys"
        else
            warn "went back, but the release that ran before does not start either; see: journalctl -u bncd"
        fi
    fi
    rm -rf "$home/undo" "$built"
}

# A timer, unlike this script, outlasts a power cut. It counts anew from each boot.
arm_revert() {
    install -D -m 0755 -t "$home/installer" "$here"/{install.sh,switch.sh,wifi.sh,settings.py}
    point previous "$current"
    cat >"$revert.service" <<UNIT
[Unit]
Description=Takes back an upgrade of bncd that nobody has kept
StartLimitIntervalSec=0

[Service]
Type=oneshot
ExecStart=$home/installer/install.sh --rollback --wait 0
Restart=on-failure
RestartSec=10
UNIT
    cat >"$revert.timer" <<UNIT
[Timer]
OnActiveSec=$revert_after
AccuracySec=1

[Install]
WantedBy=timers.target
UNIT
    systemctl enable --now --quiet bncd-revert.timer
    links_before='' # they cannot return until the neighbours are upgraded
}

disarm_revert() {
    [[ -e $revert.timer ]] || return 0
    systemctl disable --now --quiet bncd-revert.timer
    if [[ $here != "$home/installer" ]]; then systemctl stop bncd-revert.service; fi # it may await the lock
    rm -rf "$revert.timer" "$revert.service" "$home/installer"
    sync --file-system "$home" "$etc"
}

# switch_to RELEASE
switch_to() {
    local fault needed=ALL
    # Other settings may name other neighbours, and then it is enough that the node is not cut off.
    cmp -s "$etc/bncd.toml" "$home/undo/kept/etc/bncd.toml" || needed=ANY
    # A first install has nothing to go back to, and stays for the user to mend.
    if [[ -z $current ]]; then settle; fi
    restarted=true
    start "$1" || fail "the service did not start; see: journalctl -u bncd"
    if [[ -n $links_before ]]; then say "Waiting up to $wait s for the links to return."; fi
    if ((wait)) && ! fault=$(on_trial "$links_before" $needed); then
        fail "the node $fault; see: journalctl -u bncd"
    fi
    settle
    if $rollback; then disarm_revert; fi # before `previous` changes, or the timer could undo this
    keep_state "$1"
    if [[ -n $current ]]; then point previous "$current"; fi
    find "$home" -maxdepth 1 -name 'release.*' ! -path "$1" ! -path "$current" -exec rm -rf {} +
    # An earlier installer has kept copies of the keys.
    find "$home"/release.*/kept/etc -mindepth 1 ! -name bncd.toml -delete
}

settle() {
    trap - EXIT
    rm -rf "$home/undo"
}
