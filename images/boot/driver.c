/* A polling IDE and AHCI driver, whose command line is a list of steps and flaws.
   It prints a digest of the data that it read, and one of every register value that it saw. */
#include "probe.h"

enum { CLB = 64, FB = 66, IS = 68, IE, CMD, TFD = 72, SERR = 76, SACT, CI };
enum { READ = 0x25, WRITE = 0x35, READ_QUEUED = 0x60, WRITE_QUEUED = 0x61, FLUSH = 0xEA };
enum { PIO_READ = 0x20, PIO_WRITE = 0x30, FUA = 0x80, TFES = 1 << 30 };
enum { IDE_DATA = 0x1F0, IDE_STATUS = 0x1F7, BUSY = 0x80, DRQ = 0x08, ERR = 0x01 };

static volatile uint32_t *hba;
static volatile uint32_t list[32][8] __attribute__((aligned(1024)));
static volatile uint32_t tables[4][64] __attribute__((aligned(128)));
static volatile uint32_t received[64] __attribute__((aligned(256)));
static volatile uint32_t buffers[4][128];
static uint32_t seed, data_digest, register_digest, polls;
static const char *words;

void put(char c) { out8(COM1, c); }

void show(const char *label, uint64_t value) {
    print(label);
    put(' ');
    for (int shift = 28; shift >= 0; shift -= 4)
        put("0123456789abcdef"[(uint32_t)value >> shift & 15]);
    put('\n');
}

static const char *after(const char *word) { return word_after(words, word); }

static uint32_t number(const char *key) {
    uint32_t value = 0;
    for (const char *digit = after(key); digit && *digit >= '0' && *digit <= '9'; digit++)
        value = value * 10 + *digit - '0';
    return value;
}

static uint32_t draw(uint32_t bound) { return ((seed = seed * 1664525 + 1013904223) >> 12) % bound; }

static uint32_t seen(uint32_t value) {
    register_digest = register_digest * 31 + value;
    return value;
}

static void start_port(void) {
    hba[CMD] = 0x10;
    hba[SERR] = hba[IS] = ~0u;
    hba[CMD] = 0x11;
}

static void issue(int slot, uint8_t code, uint32_t lba, uint8_t device) {
    bool is_queued = code == READ_QUEUED || code == WRITE_QUEUED;
    bool writes = code == WRITE || code == WRITE_QUEUED;
    volatile uint32_t *table = tables[slot];
    table[0] = 0x8027 | code << 16 | is_queued << 24;
    table[1] = lba | (0x40u | device) << 24;
    table[3] = is_queued ? slot << 3 : 1;
    table[32] = (uint32_t)buffers[slot];
    table[35] = 511;
    list[slot][0] = 5 | writes << 6 | (code != FLUSH) << 16;
    list[slot][2] = (uint32_t)table;
    if (is_queued)
        hba[SACT] = 1 << slot;
    hba[CI] = 1 << slot;
}

static bool wait(void) {
    while (polls++, seen(hba[SACT] | hba[CI]))
        if (seen(hba[IS]) & TFES) {
            start_port();
            return false;
        }
    return true;
}

static bool run(uint8_t code, uint32_t lba) {
    issue(0, code, lba, 0);
    return wait();
}

static uint8_t ide_wait(void) {
    uint8_t status;
    while ((status = seen(in8(IDE_STATUS))) & BUSY) {}
    return status;
}

static bool ide_run(uint8_t code, uint32_t lba, bool overruns) {
    const uint8_t registers[] = {1, lba, lba >> 8, lba >> 16, 0xE0, code};
    for (int index = 0; index < 6; index++)
        out8(IDE_DATA + 2 + index, registers[index]);
    bool has_data = ide_wait() & DRQ;
    volatile uint32_t *buffer = buffers[0];
    uint32_t count = 256 + overruns;
    if (has_data && code == PIO_READ)
        __asm__ volatile("rep insw" : "+D"(buffer), "+c"(count) : "d"(IDE_DATA) : "memory");
    else if (has_data)
        __asm__ volatile("rep outsw" : "+S"(buffer), "+c"(count) : "d"(IDE_DATA) : "memory");
    return !(ide_wait() & ERR) || (in8(IDE_DATA + 1), false);
}

/* Reads all over both disks, so that the fast paths start, and then writes a little. */
static void mix(void) {
    uint32_t reads = number("mix=");
    for (uint32_t done = 0; done < reads; done++) {
        if (done % 16 == 0)
            ide_run(PIO_READ, draw(1 << 16), false);
        else if (!run(READ, draw(1 << 16)))
            data_digest++;
        data_digest = data_digest * 31 + buffers[0][0];
    }
    for (int round = 0; round < 3; round++) {
        bool is_last = round == 2;
        buffers[0][0] = draw(1000) + 1, buffers[1][0] = draw(1000) + 1, buffers[2][0] = draw(1000) + 1;
        ide_run(PIO_WRITE, draw(4), is_last && after("overrun"));
        ide_run(0xE7, 0, false);
        uint32_t lba = draw(4);
        issue(1, WRITE_QUEUED, lba, draw(2) * FUA);
        if (!is_last || !(after("no-wait") || after("same-tag") || after("overlap")))
            wait();
        issue(is_last && after("same-tag") ? 1 : 2, WRITE_QUEUED, lba + !after("overlap"), FUA);
        if (!is_last || !after("mixed"))
            wait();
        run(FLUSH, 0);
        print("synced\n");
    }
}

/* Two sectors of data and then a mark, which `verify` checks at the next boot. */
static bool commit(void) {
    bool is_good = true;
    for (uint32_t lba = 1; lba <= 3; lba++) {
        if (lba == 3 && after("barrier"))
            is_good &= run(FLUSH, 0);
        buffers[0][0] = 0xDA7A;
        is_good &= run(WRITE, lba) || (after("retry") && run(WRITE, lba));
    }
    /* Each run has another time, on the console and on the disk. */
    buffers[0][0] = (uint32_t)__builtin_ia32_rdtsc();
    show("time", buffers[0][0]);
    while (!run(WRITE, 9)) {}
    if (!is_good && after("complain"))
        print("write error\n");
    return is_good || after("ignore") || after("complain");
}

/* Data and then its mark, both with FUA. */
static void pair(void) {
    buffers[1][0] = buffers[2][0] = 0xDA7A;
    issue(1, WRITE_QUEUED, 1, FUA);
    for (volatile uint32_t spin = number("gap="); spin; spin--) {}
    if (after("poll"))
        wait();
    if (after("fis"))
        while (!received[22]) {}
    issue(2, WRITE_QUEUED, 3, FUA);
    wait();
}

static bool holds_data(uint32_t lba) { return run(READ, lba) && buffers[0][0] == 0xDA7A; }

/* Recovery notes in sector 4 that it has run. */
static bool verify(void) {
    bool is_whole = !holds_data(3) || (holds_data(1) && holds_data(2));
    buffers[0][0] = 0x4E454553;
    print(is_whole ? "mounted\n" : "the mark has no data\n");
    return run(WRITE, 4) && run(FLUSH, 0) && is_whole;
}

void from_multiboot(uint32_t magic, const uint32_t *info) {
    (void)magic;
    words = AT(const char, info[4]);
    seed = number("seed=");
    /* 30 ms by the ACPI timer, which makes a checkpoint worth taking on any host. */
    for (uint32_t start = in32(0x608); after("slow-boot") && ((in32(0x608) - start) & 0xFFFFFF) < 107400;) {}
    out32(0xCF8, 0x80001824);
    hba = AT(volatile uint32_t, in32(0xCFC) & ~15u);
    if (after("show-status"))
        show("status", in8(0x177));
    if (after("show-cap"))
        show("cap", hba[0]);
    hba[CLB] = (uint32_t)list;
    hba[FB] = (uint32_t)received;
    start_port();

    bool passed = true;
    if (after("mix="))
        mix();
    if (after("pair"))
        pair();
    if (after("commit"))
        passed = commit();
    if (after("verify"))
        passed = verify();
    if (after("digests"))
        show("data", data_digest), show("registers", register_digest), show("polls", polls);
    out8(0xF4, !passed);
}
