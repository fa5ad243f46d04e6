# shellcheck shell=sh
# Runs in the guest. AHCI: sda and sdb. IDE: sdc.

# copy DISK FROM TO: copies 64 sectors within a disk, in one read and one write.
copy() {
    dd if="/dev/$1" of="/dev/$1" bs=32k skip=$(($2 / 64)) seek=$(($3 / 64)) count=1 \
        iflag=direct oflag=direct status=none
}

step interrupts
grep ahci /proc/interrupts
dmesg -c >/dev/null

for disk in sda sdc; do
    step "unc $disk"
    copy $disk 960 8192 && exit 1
    dmesg -c

    step "icrc $disk"
    copy $disk 2048 2560
    dmesg -c

    step "hang $disk"
    echo 2 >/sys/block/$disk/device/timeout
    copy $disk 3072 3584
    echo 30 >/sys/block/$disk/device/timeout
    dmesg -c
done

step unplug
copy sdb 4096 4608
dmesg -c
