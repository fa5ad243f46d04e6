/* ATA commands for either bus, with their time limits and retries. */
#include "kernel.h"

enum { TIMEOUT_MS = 31000, TRIES = 3, LBA_MODE = 0x40 };
enum { IDENTIFY = 0xEC, IDENTIFY_PACKET = 0xA1, SET_FEATURES = 0xEF, CACHE_OFF = 0x82 };

uint64_t disk_sectors;
uint32_t commands, retries;
static const struct driver *driver;
static bool has_lba48;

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
        .data = data,
        .timeout_ms = has(SHORT_TIMEOUT) ? 20 : has(SECOND_TIMEOUT) ? 1000 : TIMEOUT_MS,
        .is_write = is_write,
    };
}

bool disk_read(uint64_t lba, uint32_t sectors, uint32_t *data) {
    return run(transfer(false, lba, sectors, data));
}

bool disk_write(uint64_t lba, uint32_t *data, bool is_last) {
    struct command command = transfer(true, lba, 1, data);
    command.is_unawaited = is_last && has(LEAVES_WRITE);
    return run(command);
}

/* There is no retry, since a failed flush may have lost the cache. */
bool disk_flush(void) {
    struct command command = {.code = has_lba48 ? 0xEA : 0xE7, .timeout_ms = TIMEOUT_MS};
    return has(WRITES_THROUGH) || run_once(&command);
}

/* Asks whether the disk is a packet device, and whether it has more sectors than it says. */
static void probe(uint32_t *scratch) {
    struct command packet = {
        .code = IDENTIFY_PACKET, .sectors = 1, .data = scratch, .timeout_ms = TIMEOUT_MS};
    struct command past_end = transfer(false, disk_sectors, 1, scratch);
    print_value("packet device", run_once(&packet));
    print_value("hidden sectors", run_once(&past_end));
}

bool disk_open(void) {
    static uint32_t identity[SECTOR_WORDS];
    struct command identify = {
        .code = IDENTIFY, .sectors = 1, .data = identity, .timeout_ms = TIMEOUT_MS};
    struct command cache_off = {
        .code = SET_FEATURES, .feature = CACHE_OFF, .timeout_ms = TIMEOUT_MS};
    driver = has(AHCI) ? &ahci_driver : &ide_driver;
    if (!pci_find(0, driver->pci_class, driver->attach) || !run(identify))
        return false;
    has_lba48 = identity[83 / 2] >> 16 & 1 << 10;
    disk_sectors = has_lba48 ? identity[50] | (uint64_t)identity[51] << 32 : identity[30];
    if (has(PRINTS_HARDWARE))
        print_value("address bits", has_lba48 ? 48 : 28), print_value("KiB", disk_sectors / 2);
    if (has(PROBES))
        probe(identity);
    return !has(WRITES_THROUGH) || run(cache_off);
}
