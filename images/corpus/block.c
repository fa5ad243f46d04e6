/* The block layer: one buffer that every read reuses, and that is a cache of the last sector. */
#include "kernel.h"

enum { NONE = ~0u, SPARE_DISTANCE = 32, MOST_UNFLUSHED = 4 };

uint32_t block[PAGE_SECTORS * SECTOR_WORDS];
static uint32_t cached = NONE;

static struct {
    uint64_t lba;
    uint32_t data[SECTOR_WORDS];
} ahead = {.lba = NONE}, unflushed[MOST_UNFLUSHED];
static int unflushed_count;

/* The copy after a failed read does no harm, as long as the error goes with it. */
static bool read_bounced(uint32_t lba, uint32_t sectors) {
    static uint32_t bounce[PAGE_SECTORS * SECTOR_WORDS];
    bool is_read = disk_read(lba, sectors, bounce);
    copy_sectors(block, bounce, sectors);
    return is_read;
}

static bool read_singly(uint32_t lba, uint32_t sectors) {
    for (uint32_t sector = 0; sector < sectors; sector++)
        if (!disk_read(lba + sector, 1, block + sector * SECTOR_WORDS))
            return false;
    return true;
}

static bool fetch(uint32_t lba, uint32_t sectors) {
    if (sectors == 1 && lba == ahead.lba)
        return copy_sectors(block, ahead.data, 1), true;
    if (has(BOUNCES) ? read_bounced(lba, sectors) : disk_read(lba, sectors, block))
        return true;
    if (has(USES_SPARE))
        return disk_read(lba + SPARE_DISTANCE + has(WRONG_SPARE), sectors, block);
    return has(SPLITS) && read_singly(lba, sectors);
}

/* Nobody has asked for this sector yet, so its error is nobody's. */
static void read_ahead(uint32_t lba) {
    ahead.lba = disk_read(lba, 1, ahead.data) || has(KEEPS_FAILED_AHEAD) ? lba : NONE;
}

bool block_read(uint32_t lba, uint32_t sectors) {
    if (sectors == 1 && lba == cached)
        return true;
    bool is_read = fetch(lba, sectors);
    cached = is_read || has(KEEPS_FAILED) ? lba : NONE;
    if (is_read && has(READS_AHEAD))
        read_ahead(lba + sectors);
    return is_read;
}

bool block_write(uint64_t lba, uint32_t *data, bool is_last) {
    cached = ahead.lba = NONE;
    if (has(REWRITES)) {
        unflushed[unflushed_count].lba = lba;
        copy_sectors(unflushed[unflushed_count++].data, data, 1);
    }
    return disk_write(lba, data, is_last);
}

static bool rewrite(int count) {
    for (int index = 0; index < count; index++)
        if (!disk_write(unflushed[index].lba, unflushed[index].data, false))
            return false;
    return true;
}

bool block_flush(void) {
    int count = unflushed_count;
    unflushed_count = 0;
    if (disk_flush())
        return true;
    return (has(FLUSHES_AGAIN) || (has(REWRITES) && rewrite(count))) && disk_flush();
}
