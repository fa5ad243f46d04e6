/* What the kernel does about the errors that the block layer hands up. */
#include "kernel.h"

bool has_failed;

bool give_up(enum message message, uint32_t lba) {
    /* A missing disk is always reported, so that a flaw shows only in the workload. */
    if (message != NO_DISK) {
        if (has(SKIPS) || has(ENDS_EARLY))
            return false;
        if (has(REBOOTS))
            reboot();
        if (has(POWERS_OFF))
            power_off();
        if (has(HALTS))
            halt();
        if (has(TRIPLE_FAULTS))
            __builtin_trap();
        if (has(PANICS))
            print("kernel panic: disk\n"), halt();
    }
    if (has(PANIC))
        print("Kernel PANIC: disk\n"), power_off();
    if (!has(QUIET))
        report(message, lba);
    has_failed = true;
    return false;
}

/* A sector ends with its own number, in four digits. */
static bool is_sector(uint32_t lba) {
    uint32_t digits = 0x30303030 + (lba / 10 << 16) + (lba % 10 << 24);
    return block[SECTOR_WORDS - 1] == digits;
}

bool load(uint32_t lba, uint32_t sectors) {
    if (block_read(lba, sectors))
        return !has(VERIFIES) || is_sector(lba) || give_up(BAD_DATA, lba);
    if (has(READS_ZEROS) || has(READS_ONES)) {
        for (uint32_t sector = 0; sector < sectors; sector++)
            fill_sector(block + sector * SECTOR_WORDS, has(READS_ONES) ? ~0u : 0);
        return true;
    }
    if (has(LOGS_READ))
        return report(CANNOT_READ, lba), true;
    return has(IGNORES_READ) || give_up(CANNOT_READ, lba) || has(FAILS_LATE);
}

bool store(uint64_t lba, uint32_t *data, bool is_last) {
    return block_write(lba, data, is_last) || has(DROPS_WRITE) || give_up(CANNOT_WRITE, lba);
}

bool flush(void) { return block_flush() || has(DROPS_FLUSH) || give_up(CANNOT_FLUSH, 0); }
