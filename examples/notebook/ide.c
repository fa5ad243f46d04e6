/* A polling IDE driver. It has a flaw on purpose, which docs/guide.md finds and mends. */
#include "ide.h"
#include "port.h"

enum { DATA = 0x1F0, ERROR, COUNT, LBA_LOW, LBA_MID, LBA_HIGH, DEVICE, STATUS, COMMAND = STATUS };
enum { ALTERNATE_STATUS = 0x3F6, BSY = 0x80, ERR = 0x01 };
enum { READ_SECTORS = 0x20, WRITE_SECTORS = 0x30, FLUSH_CACHE = 0xE7 };

static uint8_t wait(void) {
    /* The status is not valid for the first 400 ns. */
    for (int read = 0; read < 4; read++)
        in8(ALTERNATE_STATUS);
    while (in8(ALTERNATE_STATUS) & BSY) {}
    return in8(STATUS);
}

static bool succeeded(void) {
    if (!(wait() & ERR))
        return true;
    in8(ERROR);
    return false;
}

static void issue(uint8_t command, uint32_t lba) {
    out8(DEVICE, 0xE0 | lba >> 24);
    wait();
    out8(COUNT, 1);
    out8(LBA_LOW, lba);
    out8(LBA_MID, lba >> 8);
    out8(LBA_HIGH, lba >> 16);
    out8(COMMAND, command);
}

bool ide_read(uint32_t lba, Sector *sector) {
    issue(READ_SECTORS, lba);
    if (!succeeded())
        return false;
    for (int word = 0; word < 256; word++)
        sector->words[word] = in16(DATA);
    return succeeded();
}

bool ide_write(uint32_t lba, const Sector *sector) {
    issue(WRITE_SECTORS, lba);
    if (!succeeded())
        return false;
    for (int word = 0; word < 256; word++)
        out16(DATA, sector->words[word]);
    wait();
    return true;
}

bool ide_flush(void) {
    issue(FLUSH_CACHE, 0);
    return succeeded();
}
