/* ATA commands for either bus, with their time limits and retries. */
#include "kernel.h"

enum { TIMEOUT_MS = 31000, TRIES = 3, LBA_MODE = 0x40 };
enum { IDENTIFY = 0xEC, IDENTIFY_PACKET = 0xA1, SET_FEATURES = 0xEF, CACHE_OFF = 0x82 };

uint64_t disk_sectors;
uint32_t commands, retries;
static const struct driver *driver;
static bool has_lba48, has_long_sectors;
/* The long sector that a short one is part of. */
static uint32_t whole[PAGE_SECTORS * SECTOR_WORDS];

static bool run_once(const struct command *command) {
    commands++;
    enum outcome outcome = driver->run(command);
    return outcome == DONE || (outcome == TIMED_OUT && has(IGNORES_TIMEOUT));
}

static bool run(struct command command) {
    for (int tries = 1; !run_once(&command); tries++) {
        if (!has(RETRIES) || tries == TRIES)
            return false;
        retries++;
        if (has(LOGS_RETRY))
            report(RETRYING, command.lba);
        if (has(BACKS_OFF))
            wait_ticks(20 * TICKS_PER_MS);
        if (has(RETRIES_NEXT_SECTOR) && command.device & LBA_MODE)
            command.lba += command.sectors;
        if (has(RETRIES_NEXT_BUFFER) && command.device & LBA_MODE)
            command.data += command.sectors * SECTOR_WORDS;
    }
    return true;
}

static struct command transfer(bool is_write, uint64_t lba, uint32_t sectors, uint32_t *data) {
    if (has(CUTS_ADDRESS))
        lba &= 0xFFFFFFF;
    return (struct command){
        .code = (is_write ? driver->write_codes : driver->read_codes)[has_lba48],
        .device = LBA_MODE | (has_lba48 ? 0 : lba >> 24 & 15),
        .lba = lba,
        .sectors = sectors,
        .sector_bytes = has_long_sectors ? 4096 : 512,
        .data = data,
        .timeout_ms = has(SHORT_TIMEOUT) ? 20 : has(SECOND_TIMEOUT) ? 1000 : TIMEOUT_MS,
        .is_write = is_write,
    };
}

static uint32_t *part_of_whole(uint64_t lba) { return whole + lba % PAGE_SECTORS * SECTOR_WORDS; }

bool disk_read(uint64_t lba, uint32_t sectors, uint32_t *data) {
    if (!has_long_sectors)
        return run(transfer(false, lba, sectors, data));
    for (; sectors--; lba++, data += SECTOR_WORDS) {
        if (!run(transfer(false, lba / PAGE_SECTORS, 1, whole)))
            return false;
        copy_sectors(data, part_of_whole(lba), 1);
    }
    return true;
}

bool disk_write(uint64_t lba, uint32_t *data, bool is_last) {
    if (has_long_sectors) {
        if (!run(transfer(false, lba / PAGE_SECTORS, 1, whole)))
            return false;
        copy_sectors(part_of_whole(lba), data, 1);
        lba /= PAGE_SECTORS, data = whole;
    }
    struct command command = transfer(true, lba, 1, data);
    command.is_unawaited = is_last && has(LEAVES_WRITE);
    return run(command);
}

/* There is no retry, since a failed flush may have lost the cache. */
bool disk_flush(void) {
    struct command command = {.code = has_lba48 ? 0xEA : 0xE7, .timeout_ms = TIMEOUT_MS};
    return has(WRITES_THROUGH) || run_once(&command);
}

static struct command read_page(uint8_t code, uint32_t *data) {
    return (struct command){
        .code = code, .sectors = 1, .sector_bytes = 512, .data = data, .timeout_ms = TIMEOUT_MS};
}

/* Asks whether the disk is a packet device, and whether it has more sectors than it says. */
static void probe(uint64_t drive_sectors) {
    struct command packet = read_page(IDENTIFY_PACKET, whole);
    struct command past_end = transfer(false, drive_sectors, 1, whole);
    print_value("packet device", run_once(&packet));
    print_value("hidden sectors", run_once(&past_end));
}

bool disk_open(void) {
    static uint32_t identity[SECTOR_WORDS];
    struct command cache_off = {
        .code = SET_FEATURES, .feature = CACHE_OFF, .timeout_ms = TIMEOUT_MS};
    driver = has(AHCI) ? &ahci_driver : &ide_driver;
    if (!pci_find(0, driver->pci_class, driver->attach) || !run(read_page(IDENTIFY, identity)))
        return false;
    has_lba48 = identity[83 / 2] >> 16 & 1 << 10;
    uint32_t long_bits = has(ASSUMES_512) ? 0 : has(COUNTS_PHYSICAL) ? 3 << 12 : 1 << 12;
    has_long_sectors = (identity[106 / 2] & 0xC000) == 0x4000 && identity[106 / 2] & long_bits;
    uint64_t sectors = has_lba48 ? identity[50] | (uint64_t)identity[51] << 32 : identity[30];
    disk_sectors = has_long_sectors ? sectors * PAGE_SECTORS : sectors;
    if (has(PRINTS_HARDWARE))
        print_value("address bits", has_lba48 ? 48 : 28), print_value("KiB", disk_sectors / 2);
    if (has(PROBES))
        probe(sectors);
    return !has(WRITES_THROUGH) || run(cache_off);
}
