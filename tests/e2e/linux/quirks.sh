# shellcheck shell=sh
# Runs in the guest. AHCI: sda. IDE: sdb.

step probe
dmesg | grep -E 'ahci|ata[0-9_]|sd[ab]|sr[01]|BIOS-e820'
grep -E 'ahci|ata_' /proc/interrupts

for disk in sda sdb; do
    step "data $disk"
    dd if=/dev/urandom of=/tmp/data bs=4k count=8 status=none
    last=$(($(cat /sys/block/$disk/size) / 8 - 8))
    # Side by side, so that commands are queued.
    for place in 0 16 32 48 64 $last; do
        dd if=/tmp/data of=/dev/$disk bs=4k seek="$place" oflag=direct conv=fsync status=none &
    done
    wait
    for place in 0 16 32 48 64 $last; do
        dd if=/dev/$disk bs=4k skip="$place" count=8 iflag=direct status=none | cmp - /tmp/data
    done
done

step "no warnings"
# Linux remarks on any drive that is busy for 5 s, and goes on waiting.
dmesg -r | grep '^<[0-4]>' | grep -v 'slow to respond' || true
