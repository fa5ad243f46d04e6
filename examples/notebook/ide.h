/* The primary master, a sector at a time. Each call says whether it worked. */
#include <stdbool.h>
#include <stdint.h>

typedef union {
    char text[512];
    uint16_t words[256];
} Sector;

bool ide_read(uint32_t lba, Sector *sector);
bool ide_write(uint32_t lba, const Sector *sector);
bool ide_flush(void);
