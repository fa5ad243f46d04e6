/* A polling IDE and AHCI driver that copes with every legal machine, unless its command line names
   a flaw. It writes the last sector of each disk, reads it back, and reads sectors 0 and 1. */
#include "probe.h"

enum { BUSY = 0x80, FAULT = 0x20, DRQ = 0x08, ERR = 0x01, FATAL = 0x79000000, AE = 1u << 31 };
enum { CAP, GHC, PI = 3, CAP2 = 9, BOHC };
enum { CLB, CLBU, FB, FBU, IS, CMD = 6, TFD = 8, SIG, SSTS, SERR = 12, CI = 14 };
enum { ST = 1, SUD = 2, FRE = 0x10, FR = 0x4000, CR = 0x8000 };
enum action { IDENTIFY, READ, WRITE, FLUSH };

struct disk {
    uint16_t ide, control;
    volatile uint32_t *port;
    bool has_lba48;
    uint32_t sector_bytes;
};

static volatile uint32_t list[8] __attribute__((aligned(1024)));
static volatile uint32_t table[36] __attribute__((aligned(128)));
static volatile uint32_t received[64] __attribute__((aligned(256)));
static volatile uint32_t buffer[2048];
static const char *flaws;
static int disks, failures;

void put(char c) { out8(COM1, c); }

static bool has(const char *flaw) { return word_after(flaws, flaw); }

/* From the ACPI timer, which has 24 bits and ticks 3,580 times a millisecond. */
static uint32_t milliseconds(void) {
    static uint32_t last, ticks;
    uint32_t now = in32(0x608);
    ticks += (now - last) & 0xFFFFFF;
    last = now;
    return ticks / 3580;
}

/* Looks once more when the time is up, since the host may have stalled us. */
#define WITHIN(limit, condition)                                                                   \
    ({                                                                                             \
        uint32_t end = milliseconds() + (limit);                                                   \
        bool is_late, holds;                                                                       \
        do is_late = milliseconds() > end; while (!(holds = (condition)) && !is_late);             \
        holds;                                                                                     \
    })
#define PATIENCE (has("impatient") ? 1500 : 30000)

static uint8_t code_of(const struct disk *disk, enum action action) {
    static const uint8_t codes[2][2][4] = {{{0xEC, 0x20, 0x30, 0xE7}, {0xEC, 0x24, 0x34, 0xEA}},
                                           {{0xEC, 0xC8, 0xCA, 0xE7}, {0xEC, 0x25, 0x35, 0xEA}}};
    return codes[!disk->ide][disk->has_lba48][action];
}

static uint8_t ide_status(const struct disk *disk) {
    uint8_t status;
    in8(disk->control);
    WITHIN(PATIENCE, !((status = in8(disk->ide + 7)) & BUSY));
    return status;
}

static bool ide_run(const struct disk *disk, enum action action, uint64_t lba, int count) {
    const uint8_t registers[] = {0, lba >> 24, lba >> 32, 0, count, lba, lba >> 8, lba >> 16};
    for (int index = 0; index < 8; index++)
        out8(disk->ide + 2 + index % 4, registers[index]);
    out8(disk->ide + 6, 0xE0 | (disk->has_lba48 ? 0 : lba >> 24 & 15));
    out8(disk->ide + 7, code_of(disk, action));
    volatile uint32_t *data = buffer;
    for (int sector = 0; sector < count; sector++) {
        uint32_t words = disk->sector_bytes / 2;
        if (!(sector && has("one-wait")) && (ide_status(disk) & (BUSY | DRQ | ERR)) != DRQ)
            return false;
        if (action == WRITE)
            __asm__ volatile("rep outsw" : "+S"(data), "+c"(words) : "d"(disk->ide) : "memory");
        else
            __asm__ volatile("rep insw" : "+D"(data), "+c"(words) : "d"(disk->ide) : "memory");
    }
    return !(ide_status(disk) & (BUSY | FAULT | ERR));
}

static void switch_off(volatile uint32_t *port, uint32_t bit, uint32_t running) {
    port[CMD] &= ~bit;
    WITHIN(500, !(port[CMD] & running));
}

static void start(volatile uint32_t *port) {
    WITHIN(30000, (port[SERR] = ~0u, !(port[TFD] & (BUSY | DRQ))));
    port[SERR] = port[IS] = ~0u;
    port[CMD] |= ST;
}

static bool ahci_run(const struct disk *disk, enum action action, uint64_t lba, int count) {
    volatile uint32_t *port = disk->port;
    table[0] = 0x8027 | code_of(disk, action) << 16;
    table[1] = (lba & 0xFFFFFF) | (0x40 | (disk->has_lba48 ? 0 : lba >> 24 & 15)) << 24;
    table[2] = lba >> 24;
    table[3] = count;
    table[32] = (uint32_t)buffer;
    table[35] = count * disk->sector_bytes - 1;
    list[0] = (has("fis-length") ? 16 : 5) | (action == WRITE) << 6 | (count > 0) << 16;
    list[2] = (uint32_t)table;
    port[IS] = ~0u;
    port[CI] = 1;
    if (WITHIN(PATIENCE, !port[CI] || port[IS] & FATAL) && !(port[IS] & FATAL))
        return true;
    switch_off(port, ST, CR), start(port);
    return false;
}

static bool run(const struct disk *disk, enum action action, uint64_t lba, int count) {
    bool is_done = (disk->ide ? ide_run : ahci_run)(disk, action, lba, count);
    if (!is_done && action == READ && has("panics"))
        print("PANIC: cannot read\n"), out16(0x604, 0x2000);
    if (!is_done && action == FLUSH && has("flushes-again"))
        return run(disk, action, lba, count);
    return is_done || (action == WRITE && lba == 2 && has("drops-write"));
}

static bool write(const struct disk *disk, uint64_t lba, uint32_t mark) {
    buffer[0] = mark;
    return run(disk, WRITE, lba, 1);
}

static bool holds(const struct disk *disk, uint64_t lba, uint32_t mark) {
    buffer[0] = ~mark;
    return run(disk, READ, lba, 1) && buffer[0] == mark;
}

static bool use(struct disk disk) {
    disks++;
    disk.sector_bytes = 512;
    if (!run(&disk, IDENTIFY, 0, 1))
        return false;
    if ((buffer[106 / 2] & 0xD000) == 0x5000)
        disk.sector_bytes = 2 * (buffer[117 / 2] >> 16 | buffer[118 / 2] << 16);
    disk.has_lba48 = buffer[83 / 2] >> 16 & 1 << 10 || has("always-lba48");
    uint64_t sectors = buffer[83 / 2] >> 16 & 1 << 10 ? buffer[50] | (uint64_t)buffer[51] << 32 : buffer[30];
    if (has("32-bit-size"))
        sectors = (uint32_t)sectors;
    if (sectors < 16 || !write(&disk, 2, 0xDA7A) || !write(&disk, sectors - 1, 0xE0D) ||
        !run(&disk, FLUSH, 0, 0) || !holds(&disk, sectors - 1, 0xE0D))
        return false;
    if (!run(&disk, READ, 0, 2) && !has("stale-buffer"))
        return false;
    print(buffer[0] ? "something at the start\n" : "zeros at the start\n");
    return true;
}

static uint32_t config(uint32_t function, int offset) {
    out32(0xCF8, 1u << 31 | function << 8 | offset);
    return in32(0xCFC);
}

static void probe_ide(uint32_t function) {
    struct disk disk = {.ide = 0x1F0, .control = 0x3F6};
    if (config(function, 8) & 0x100 && !has("legacy-ports"))
        disk.ide = config(function, 0x10) & ~3, disk.control = (config(function, 0x14) & ~3) + 2;
    out8(disk.control, 2);
    out8(disk.ide + 6, 0xE0), in8(disk.control);
    uint8_t status = in8(disk.ide + 7);
    if (status && (status & 0x7F) != 0x7F && in8(disk.ide + 5) != 0xEB)
        failures += !use(disk);
}

static void probe_ahci(uint32_t function) {
    volatile uint32_t *hba = AT(volatile uint32_t, config(function, 0x24) & ~15u);
    /* Memory space and bus mastering, in the command register. */
    config(function, 4), out16(0xCFC, 6);
    hba[GHC] = AE;
    if (hba[CAP2] & 1)
        hba[BOHC] |= 2, WITHIN(2000, !(hba[BOHC] & 1));
    for (int number = 0; number < 32; number++) {
        volatile uint32_t *port = hba + 64 + 32 * number;
        if (!(hba[PI] >> number & 1))
            continue;
        /* A flaw that takes three quirks to show. */
        if (!has("trio") || !(hba[CAP2] & 1) || hba[CAP] >> 31)
            switch_off(port, ST, CR), switch_off(port, FRE, FR);
        port[CMD] |= SUD;
        if (!WITHIN(hba[CAP] >> 27 & 1 ? 10 : 0, port[SSTS] & 15))
            continue;
        port[CLB] = (uint32_t)list, port[CLBU] = 0;
        port[FB] = (uint32_t)received, port[FBU] = 0;
        port[CMD] |= FRE;
        start(port);
        if (port[SIG] == 0x101 || has("any-signature"))
            failures += !use((struct disk){.port = port});
        switch_off(port, ST, CR), switch_off(port, FRE, FR);
    }
}

static void scan(uint32_t bus) {
    for (uint32_t function = bus << 8; function < (bus + 1) << 8; function++) {
        uint32_t class = config(function, 8) >> 16;
        if (class == 0xFFFF && !(function & 7))
            function += 7;
        else if (class == 0x0101)
            probe_ide(function);
        else if (class == 0x0106)
            probe_ahci(function);
        else if (class == 0x0604)
            scan(config(function, 0x18) >> 8 & 0xFF);
    }
}

void from_multiboot(uint32_t magic, const uint32_t *info) {
    (void)magic;
    flaws = AT(const char, info[4]);
    if (has("trusts-ram") && *AT(volatile uint32_t, 8 << 20))
        failures++;
    scan(0);
    print(failures ? "a disk failed\ndone\n" : "done\n");
    out8(0xF4, failures || (!disks && !has("needs-no-disk")));
}
