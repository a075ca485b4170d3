# A Debian guest under QEMU, for what a build machine may lack: netem, a Docker engine, systemd and radios.
# shellcheck shell=bash source-path=SCRIPTDIR

source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

share=$scratch/share
export_source "$share/source"
# A check that needs other packages sets both, since the guest is cached under its name.
guest=guest guest_packages=docker.io,iptables

build_guest() {
    local folder=$1 root=$1/root
    local packages=linux-image-amd64,systemd-sysv,dbus,iproute2,nftables
    packages+=,procps,curl,iputils-ping,python3-venv,$guest_packages
    need mmdebstrap mke2fs

    # An initrd with only the disk's drivers is quick to make and to boot.
    mkdir -p "$scratch/seed/etc/initramfs-tools/conf.d" "$scratch/seed/usr/share/initramfs-tools/modules.d"
    echo MODULES=list >"$scratch/seed/etc/initramfs-tools/conf.d/small"
    printf '%s\n' virtio_pci virtio_blk crc32c_generic ext4 \
        >"$scratch/seed/usr/share/initramfs-tools/modules.d/disk"
    mmdebstrap --quiet --variant=apt --include="$packages" \
        --essential-hook="sync-in $scratch/seed /" "$suite" "$root"

    echo guest >"$root/etc/hostname"
    echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
    : >"$root/etc/resolv.conf"
    rm -f "$root"/etc/systemd/system/multi-user.target.wants/{docker,containerd}.service
    cat >"$root/etc/systemd/system/job.service" <<'UNIT'
[Unit]
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate

[Service]
Type=oneshot
Environment=HOME=/root
StandardOutput=tty
TTYPath=/dev/ttyS0
ExecStart=mount -t 9p -o trans=virtio,msize=1048576,ro share /mnt
ExecStart=bash /mnt/job
ExecStart=echo "The job passed."
UNIT
    cp "$root"/boot/vmlinuz-* "$folder/kernel"
    cp "$root"/boot/initrd.img-* "$folder/initrd"
    mke2fs -q -t ext4 -d "$root" "$folder/disk" 6G
    rm -rf "$root"
}

# add_bytecode FOLDER: the wheels again, with their modules compiled. Under emulation that takes minutes.
add_bytecode() {
    local wheel
    for wheel in "$wheels"/*.whl; do
        python3 -m zipfile --extract "$wheel" "$scratch/wheel"
        python3 -m compileall -q -x /tests/ --invalidation-mode unchecked-hash "$scratch/wheel"
        (cd "$scratch/wheel" && python3 -m zipfile --create "$1/${wheel##*/}" ./*)
        rm -r "$scratch/wheel"
    done
}

# Copies a folder of wheels, bncd's among them, to /mnt/wheels in the guest.
share_wheels() {
    prepare_wheels
    cached "${wheels##*/}-compiled" add_bytecode
    cp -r "$wheels-compiled" "$share/wheels"
    cp -r "$share/source" "$scratch/build"
    python3 -m pip wheel --quiet --no-deps --no-index --find-links "$wheels" \
        --wheel-dir "$share/wheels" "$scratch/build"
}

# Puts this tree's package in /mnt in the guest.
share_package() { "$tools/build-deb.sh" --out "$share" amd64 >/dev/null; }

# From here on the guest keeps its disk from one job to the next, and starts its services, as a machine does.
keep_guest() {
    cached "$guest" build_guest
    cp --sparse=always "$cache/$guest/disk" "$scratch/disk"
}

# run_in_guest JOB [ARGUMENT]: boots, runs tools/deploy/jobs/JOB.sh as root with $share at /mnt, and powers off.
run_in_guest() {
    need qemu-system-x86_64
    cached "$guest" build_guest
    echo "cd /mnt/source && PIP_COMPILE=false bash tools/deploy/jobs/$1.sh ${2-}" >"$share/job"

    # An emulated processor cannot keep up with real time, so the guest's clock counts instructions
    # instead: it sees one core that runs a billion a second, however slow or busy the host is.
    local processor=(-accel tcg -icount shift=0)
    [[ ${ACCELERATOR-} == kvm ]] && processor=(-accel kvm -smp 2)
    # With AppArmor on, Docker would want its tools.
    local kernel_options="quiet loglevel=1 mitigations=off apparmor=0" disk=$cache/$guest/disk,snapshot=on
    if [[ -e $scratch/disk ]]; then
        disk=$scratch/disk,cache=unsafe
        kernel_options+=" systemd.wants=multi-user.target systemd.mask=getty.target"
    fi
    say "booting the guest (${processor[*]})"
    # NumPy needs SSE4.2, which QEMU's default processor lacks.
    timeout --foreground 3600 qemu-system-x86_64 "${processor[@]}" -cpu Nehalem -m 3072 \
        -nic none -display none -monitor none -serial stdio -no-reboot -device virtio-rng-pci \
        -kernel "$cache/$guest/kernel" -initrd "$cache/$guest/initrd" \
        -append "root=/dev/vda rw console=ttyS0 $kernel_options systemd.unit=job.service" \
        -drive "file=$disk,format=raw,if=virtio" \
        -virtfs "local,path=$share,mount_tag=share,security_model=none,readonly=on" \
        </dev/null | tee "$scratch/console"

    # QEMU's exit status says nothing about the job's.
    grep -q '^The job passed' "$scratch/console" || fail "the job failed in the guest"
}
