/* Prints what each boot protocol hands over, in one format. */
#include "probe.h"

static void show_region(const uint32_t *entry) {
    if (entry[4] == 1) {
        show("ram", (uint64_t)entry[1] << 32 | entry[0]);
        show(" size", (uint64_t)entry[3] << 32 | entry[2]);
        put('\n');
    }
}

static void show_module(const char *name, uint32_t start, uint32_t size) {
    print("module ");
    print(name);
    show(start % 4096 ? " unaligned, size" : " size", size);
    print(": ");
    for (uint32_t i = 0; i < size && i < 32; i++) {
        char c = AT(char, start)[i];
        put(c ? c : '.');
    }
    put('\n');
}

void from_multiboot(uint32_t magic, const uint32_t *info) {
    show("multiboot", magic);
    show(" upper", info[2]);
    print("\nloader ");
    print(AT(char, info[16]));
    put('\n');
    for (uint32_t at = info[12]; at < info[12] + info[11]; at += *AT(uint32_t, at) + 4)
        show_region(AT(uint32_t, at + 4));
    for (uint32_t i = 0; i < info[5]; i++) {
        const uint32_t *module = AT(uint32_t, info[6]) + 4 * i;
        show_module(AT(char, module[2]), module[0], module[1] - module[0]);
    }
    obey(AT(char, info[4]));
}

void from_pvh(uint32_t unused, const uint32_t *info) {
    (void)unused;
    show("pvh", info[0]);
    show(" rsdp", *AT(uint32_t, info[8]));
    put('\n');
    for (uint32_t i = 0; i < info[12]; i++)
        show_region(AT(uint32_t, info[10]) + 6 * i);
    for (uint32_t i = 0; i < info[3]; i++) {
        const uint32_t *module = AT(uint32_t, info[4]) + 8 * i;
        show_module(module[4] ? AT(char, module[4]) : "-", module[0], module[2]);
    }
    obey(AT(char, info[6]));
}

void from_zero_page(const uint8_t *page) {
    const uint32_t *words = (const uint32_t *)page;
    show("plain, running at", (uintptr_t)from_zero_page & ~(uintptr_t)0xFFFFF);
    put('\n');
    for (int i = 0; i < page[0x1E8]; i++)
        show_region(words + 0x2D0 / 4 + 5 * i);
    if (words[0x21C / 4])
        show_module("-", words[0x218 / 4], words[0x21C / 4]);
    obey(AT(char, words[0x228 / 4]));
}
