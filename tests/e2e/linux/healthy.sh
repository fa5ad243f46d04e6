# shellcheck shell=sh
# Runs in the guest. AHCI: sda, sdb (512e) and sdc (4Kn). IDE: sdd and sde. CDs: sr0 and sr1.

step probe
dmesg | grep -E 'Console|hpet|MMCONFIG|ahci|ata[0-9_]|sd[a-e]'
grep -E 'ahci|ata_piix' /proc/interrupts

for disk in sda sdc sdd; do
    step "ext4 $disk"
    # The shell would take its own mke2fs, which knows only ext2.
    /usr/bin/mke2fs -q -t ext4 -E lazy_itable_init=0 /dev/$disk
    mount -t ext4 /dev/$disk /mnt
    mkdir /mnt/files
    cp /modules/*.ko /mnt/files
    dd if=/dev/urandom of=/mnt/files/random bs=64k count=16 status=none
    (cd /mnt && md5sum files/* >sums)
    umount /mnt
done

step fio
fio --name=verify --filename=/dev/sdb --offset=8M --size=4M --ioengine=libaio --direct=1 \
    --iodepth=32 --iodepth_batch=32 --rw=randwrite --bs=4k --verify=crc32c --verify_fatal=1 \
    --verify_state_save=0 --thread --eta=never

step blkdiscard
blkdiscard -o $((1 << 20)) -l $((1 << 20)) /dev/sdb

for disk in sdb sde; do
    step "hdparm $disk"
    hdparm -I /dev/$disk
done

step "no warnings"
# A busy host can make a timer's interrupt late.
dmesg -r | grep '^<[0-4]>' | grep -v 'hpet: Lost .* RTC interrupts' || true

for drive in sr0 sr1; do
    step "cd $drive"
    dmesg -c >/dev/null
    mount -t iso9660 -o ro /dev/$drive /mnt
    cat /mnt/note
    umount /mnt
    dd if=/dev/$drive of=/dev/null bs=2048 skip=100 count=1 iflag=direct && exit 1
    dmesg
done

for disk in sdb sde; do
    step "bad sector $disk"
    dmesg -c >/dev/null
    hdparm --yes-i-know-what-i-am-doing --make-bad-sector 808 /dev/$disk
    dd if=/dev/$disk of=/dev/null bs=512 skip=808 count=1 iflag=direct && exit 1
    dmesg

    step "smartctl $disk"
    # Bit 6 of the status says that the error log has entries.
    smartctl -a /dev/$disk || [ $? = 64 ]

    step "repair $disk"
    hdparm --yes-i-know-what-i-am-doing --write-sector 808 /dev/$disk
    dd if=/dev/$disk bs=512 skip=808 count=1 iflag=direct status=none | sum
done
