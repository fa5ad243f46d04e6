/* A kernel with a hobby kernel's habits: it shows a prompt for ever, and a panic only prints and
   halts. Its command line chooses the console: "com2", "keyboard" with the screen, or else COM1. */
#include "probe.h"

#define COM2 0x2F8
#define IDE 0x1F0
#define SCREEN AT(volatile uint16_t, 0xB8000)
#define MULTIBOOT_2_MAGIC 0x36D76289

static uint16_t serial = COM1;
static bool on_screen;
static uint32_t cursor;
static uint32_t *boot_info;

static bool ends_with(const char *text, const char *end) {
    for (; *text; text++) {
        int same = 0;
        while (end[same] && text[same] == end[same])
            same++;
        if (!end[same] && !text[same])
            return true;
    }
    return false;
}

void put(char c) {
    if (!on_screen) {
        while (!(in8(serial + 5) & 0x20)) {}
        return out8(serial, c);
    }
    if (c == '\n')
        cursor += 80 - cursor % 80;
    else
        SCREEN[cursor++] = 0x0700 | c;
}

static char next_key(void) {
    static const char keys[] = "??1234567890-=??qwertyuiop[]\r?asdfghjkl;'`?\\zxcvbnm,./??? ";
    static bool shifted;
    for (;;) {
        while (!(in8(0x64) & 1)) {}
        uint8_t code = in8(0x60);
        if ((code & 0x7F) == 0x2A)
            shifted = code < 0x80;
        else if (code < sizeof keys - 1)
            return keys[code] - (shifted ? 32 : 0);
    }
}

static char next_character(void) {
    if (on_screen)
        return next_key();
    while (!(in8(serial + 5) & 1)) {}
    return in8(serial);
}

static uint8_t wait_for_drive(void) {
    for (int i = 0; i < 4; i++)
        in8(0x3F6);
    uint8_t status;
    while ((status = in8(IDE + 7)) & 0x80) {}
    return status;
}

static void issue(uint8_t command, uint8_t sector) {
    const uint8_t registers[] = {1, sector, 0, 0, 0xE0, command};
    for (int i = 0; i < 6; i++)
        out8(IDE + 2 + i, registers[i]);
    if (wait_for_drive() & 1) {
        print("panic: disk error\n");
        __asm__ volatile("cli; hlt");
    }
}

/* Prints the text at the start of a sector of the primary master. */
static void read_sector(uint8_t sector) {
    static uint32_t data[128];
    issue(0x20, sector);
    for (int i = 0; i < 128; i++)
        data[i] = in32(IDE);
    print((char *)data);
}

static void write_sector(uint8_t sector) {
    issue(0x30, sector);
    for (int i = 0; i < 128; i++)
        out32(IDE, 0x2E2E2E2E);
    wait_for_drive();
    issue(0xE7, 0);
}

static void check_devices(void) {
    volatile uint32_t *hpet = AT(volatile uint32_t, 0xFED00000);
    hpet[4] = 1;
    for (uint32_t start = hpet[60]; hpet[60] == start;) {}
    print("the HPET counts\n");
    out32(0xCF8, 0x80000000);
    if (in32(0xCFC) == *AT(volatile uint32_t, 0xC0000000))
        print("MCFG agrees\n");
}

/* Makes the first row of the frame buffer red. */
static void paint(void) {
    if (!(boot_info[0] & 1 << 12))
        return print("no frame buffer\n");
    for (uint32_t x = 0; x < boot_info[25]; x++)
        AT(volatile uint32_t, boot_info[22])[x] = 0xFF0000;
}

static void run(const char *line) {
    static uint8_t next_sector = 2;
    if (ends_with(line, "read")) return read_sector(1);
    if (ends_with(line, "write")) return write_sector(next_sector++);
    if (ends_with(line, "devices")) return check_devices();
    if (ends_with(line, "paint")) return paint();
    if (ends_with(line, "hang")) __asm__ volatile("cli; hlt");
    if (ends_with(line, "die")) print("panic: on request\n");
    if (ends_with(line, "die") || ends_with(line, "poweroff")) out16(0x604, 0x2000);
    if (ends_with(line, "debug-exit")) out8(0x501, 0x10);
    print("<");
    print(line);
    print(">\n");
}

void from_multiboot(uint32_t magic, uint32_t *info) {
    boot_info = info;
    const char *words = magic == MULTIBOOT_2_MAGIC ? "" : AT(char, info[4]);
    serial = ends_with(words, "com2") ? COM2 : COM1;
    on_screen = ends_with(words, "keyboard");
    print(magic == MULTIBOOT_2_MAGIC ? "booted by Multiboot 2\n" : "booted\n");
    /* A floating bus means that there is no disk. */
    if (in8(IDE + 7) & 0x40 && in8(IDE + 7) != 0xFF)
        read_sector(0);
    print("mounted\n");
    /* This discards any input that has come too early. */
    out8(serial + 2, 0xC7);
    in8(serial);
    for (;;) {
        static char line[256];
        print("$ ");
        uint32_t length = 0;
        for (char c; (c = next_character()) != '\r' && c != '\n' && length < sizeof line - 1;)
            put(line[length++] = c);
        line[length] = 0;
        put('\n');
        run(line);
    }
}
