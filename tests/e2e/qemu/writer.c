/* Prints what is at each IDE place. On each disk it then fills sector 0 with X, trims the second
   64 KiB, and flushes. */
#include "probe.h"

#define IDE_FUNCTION 0x80000900
#define BUSY 0x80
#define DATA_REQUEST 0x08

static uint16_t base;
static uint8_t device;

void put(char c) { out8(COM1, c); }

static uint8_t wait_for_drive(void) {
    for (int i = 0; i < 4; i++)
        in8(base + 0x206);
    uint8_t status;
    while ((status = in8(base + 7)) & BUSY) {}
    return status;
}

/* Each register is written twice, since TRIM is a 48-bit command. */
static void issue(uint8_t command, uint8_t features) {
    const uint8_t registers[] = {features, 1, 0, 0, 0};
    out8(base + 6, device);
    for (int i = 0; i < 5; i++) {
        out8(base + 1 + i, 0);
        out8(base + 1 + i, registers[i]);
    }
    out8(base + 7, command);
}

static void trim(int channel) {
    static _Alignas(512) volatile uint64_t ranges[64] = {128ull << 48 | 128};
    static _Alignas(8) volatile uint32_t table[2] = {0, 1u << 31 | 512};
    table[0] = (uintptr_t)ranges;
    out32(0xCF8, IDE_FUNCTION + 4);
    out16(0xCFC, 5);
    out32(0xCF8, IDE_FUNCTION + 0x20);
    uint16_t bus_master = (in32(0xCFC) & ~3) + 8 * channel;
    out32(bus_master + 4, (uintptr_t)table);
    out8(bus_master + 2, 6);
    issue(0x06, 1);
    out8(bus_master, 1);
    while (!(in8(bus_master + 2) & 4)) {}
    out8(bus_master, 0);
    print(wait_for_drive() & 1 ? ", TRIM failed\n" : "\n");
}

static void visit(int place) {
    base = place < 2 ? 0x1F0 : 0x170;
    device = 0xE0 | place % 2 << 4;
    out8(base + 0x206, 0);
    put('0' + place);
    issue(0xEC, 0);
    uint8_t status = wait_for_drive();
    if (!(status & DATA_REQUEST))
        return print(status && in8(base + 5) == 0xEB ? " CD-ROM\n" : " empty\n");
    uint32_t words[128];
    for (int i = 0; i < 128; i++)
        words[i] = in32(base);
    print(words[85 / 2] >> 16 & 1 << 5 ? " disk" : " disk, cache off");

    issue(0x30, 0);
    wait_for_drive();
    for (int i = 0; i < 128; i++)
        out32(base, 0x58585858);
    wait_for_drive();
    trim(place / 2);
    issue(0xE7, 0);
    wait_for_drive();
}

void from_multiboot(void) {
    for (int place = 0; place < 4; place++)
        visit(place);
    out8(0xF4, 0);
}
