# shellcheck shell=sh
# Runs in the guest, on two CPUs.

step online
cat /sys/devices/system/cpu/online

# One job is bound to each CPU, and both share the disk's queue.
step fio
fio --name=verify --filename=/dev/sda --size=1M --offset_increment=1M --ioengine=libaio --direct=1 \
    --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split --group_reporting \
    --iodepth=16 --rw=randwrite --bs=4k --verify=crc32c --verify_fatal=1 \
    --verify_state_save=0 --thread --eta=never

step log
dmesg | grep -E 'smp|ata|Firmware Bug|WARNING'
