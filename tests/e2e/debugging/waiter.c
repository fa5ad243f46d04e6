/* Waits for its disks in ways that cannot end. No interrupt ever arrives, so it needs no handler. */
#include "probe.h"

enum { STATUS = 0x1F7, CONTROL = 0x3F6, FLUSH_CACHE = 0xE7, MASKED = 1 << 16 };
enum { CLB, FB = 2, CMD = 6, SACT = 13, CI };

static uint32_t list[256] __attribute__((aligned(1024))), fis[64] __attribute__((aligned(256)));
static uint32_t tables[2][64] __attribute__((aligned(256))), sector[128];

static void route(uint32_t mask) {
    *AT(volatile uint32_t, 0xFEC00000) = 0x10 + 2 * 14;
    *AT(volatile uint32_t, 0xFEC00010) = 0x40 | mask;
}

static void prepare_read(uint32_t tag) {
    uint32_t *table = tables[tag];
    table[0] = 0x01608027, table[1] = 0x40000000, table[3] = tag << 3;
    table[32] = (uint32_t)sector, table[35] = 511;
    list[8 * tag] = 1 << 16 | 5, list[8 * tag + 2] = (uint32_t)table;
    __asm__ volatile("" ::: "memory");
}

static void race(void) {
    volatile uint32_t *port = AT(volatile uint32_t, 0xFEBF1100);
    port[CLB] = (uint32_t)list, port[FB] = (uint32_t)fis, port[CMD] = 0x10, port[CMD] = 0x11;
    prepare_read(0), prepare_read(1);
    port[SACT] = 1;
    uint32_t old = port[SACT]; /* the read */
    port[CI] = 1;
    while (port[SACT]) {}
    port[SACT] = old | 2; /* the write */
    port[CI] = 2;
    while (port[SACT]) {}
}

void from_multiboot(uint32_t magic, const uint32_t *information) {
    const char *line = AT(const char, information[4]);
    (void)magic;
    out8(0x21, word_after(line, "keyboard") ? 0xFD : 0xFF), out8(0xA1, 0xFF);
    if (word_after(line, "ticking")) /* The task priority holds the APIC's timer back. */
        APIC(0x80) = 0x30, APIC(0x3E0) = 0xB, APIC(0x320) = 0x20030, APIC(0x380) = 2000000000;
    if (word_after(line, "race"))
        race();
    route(MASKED);
    out8(STATUS, FLUSH_CACHE);
    if (word_after(line, "polled"))
        while (in8(STATUS) & 0x80) {} /* the poll */
    if (word_after(line, "unmask"))
        route(0);
    for (;;)
        __asm__ volatile("sti; hlt");
}
