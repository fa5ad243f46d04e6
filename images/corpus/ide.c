/* A polled PIO driver for the primary master. */
#include "kernel.h"

enum { DATA, ERROR, FEATURES = 1, COUNT, LBA_HIGH = 5, DEVICE, STATUS, COMMAND = 7 };
enum { NIEN = 2, SRST = 4 };

static uint16_t base, control;

/* The status is valid only 400 ns after a command or a block. */
static uint8_t await_status(uint32_t timeout_ms) {
    uint8_t status;
    if (has(EARLY_STATUS) && !((status = in8(base + STATUS)) & BUSY))
        return status;
    if (has(WAITS_BY_CLOCK))
        wait_ticks(TICKS_PER_MS / 10);
    else
        in8(control);
    uint8_t enough = has(OVERLOOKS_BUSY) ? DRQ | ERR : 0;
    WITHIN(timeout_ms, !((status = in8(base + STATUS)) & BUSY) || status & enough);
    return status;
}

static void reset(void) {
    out8(control, NIEN | SRST);
    wait_ticks(TICKS_PER_MS / 100);
    out8(control, NIEN);
    wait_ticks(2 * TICKS_PER_MS);
    await_status(RESET_MS);
}

static bool attach(uint32_t function) {
    bool is_native = pci_config(function, 8) & 0x100;
    base = is_native ? pci_config(function, 0x10) & ~3 : 0x1F0;
    control = is_native ? (pci_config(function, 0x14) & ~3) + 2 : 0x3F6;
    out8(control, NIEN);
    if (!has(SKIPS_SELECT))
        out8(base + DEVICE, 0xA0), in8(control);
    uint8_t status = in8(base + STATUS);
    if (!status || (status & 0x7F) == 0x7F || !WITHIN(31000, !(in8(base + STATUS) & BUSY)))
        return false;
    if (has(HEEDS_OLD_ERROR) && status & ERR)
        return false;
    if (has(RESETS_FIRST))
        reset();
    if (has(PRINTS_HARDWARE))
        print_value("ports", base);
    return in8(base + LBA_HIGH) != 0xEB;
}

static enum outcome recover(const struct command *command, uint8_t status) {
    if (status & BUSY)
        return reset(), TIMED_OUT;
    in8(base + ERROR);
    bool is_read = command->code == 0x20 || command->code == 0x24;
    if (is_read && has(LOGS_AND_WAITS))
        report(CANNOT_READ, command->lba);
    if (is_read && (has(WAITS_FOREVER) || has(LOGS_AND_WAITS)))
        while (!(in8(base + STATUS) & DRQ))
            ;
    if (status & DRQ || has(RESETS_DRIVE))
        reset();
    return FAILED;
}

static void issue(const struct command *command) {
    uint64_t lba = command->lba;
    const uint8_t registers[] = {0, lba >> 24, lba >> 32, lba >> 40,
                                 command->sectors, lba, lba >> 8, lba >> 16};
    out8(base + DEVICE, 0xA0 | command->device);
    out8(base + FEATURES, command->feature);
    for (int index = 0; index < 8; index++)
        out8(base + COUNT + index % 4, registers[index]);
    out8(base + COMMAND, command->code);
}

static enum outcome run(const struct command *command) {
    if (has(STAYS_DEAD) && in8(base + STATUS) & ERR)
        return FAILED;
    issue(command);
    uint32_t *data = command->data;
    for (uint32_t sector = 0; sector < command->sectors; sector++) {
        uint32_t limit = command->is_write && has(SHORT_DRQ) ? 1 : command->timeout_ms;
        uint8_t status = sector && has(WAITS_ONCE) ? DRQ : await_status(limit);
        if ((status & (BUSY | DEVICE_FAULT | DRQ | ERR)) != DRQ)
            return recover(command, status);
        uint32_t words = command->sector_bytes / 2;
        if (command->is_write)
            __asm__ volatile("rep outsw" : "+S"(data), "+c"(words) : "d"(base) : "memory");
        else
            __asm__ volatile("rep insw" : "+D"(data), "+c"(words) : "d"(base) : "memory");
    }
    if (command->is_unawaited)
        return DONE;
    uint8_t status = await_status(command->timeout_ms);
    return status & (BUSY | DEVICE_FAULT | ERR) ? recover(command, status) : DONE;
}

const struct driver ide_driver = {0x0101, attach, run, {0x20, 0x24}, {0x30, 0x34}};
