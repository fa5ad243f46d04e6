/* The console, and the words of the probe's command line. */
#include "probe.h"

void put(char c) {
#ifdef SILENT
    return;
#endif
    while (!(in8(COM1 + 5) & 0x20)) {}
    out8(COM1, c);
}

void show(const char *label, uint64_t value) {
    print(label);
    put(' ');
    int shift = 60;
    while (shift && !(value >> shift))
        shift -= 4;
    for (; shift >= 0; shift -= 4)
        put("0123456789abcdef"[value >> shift & 15]);
}

static bool starts_with(const char *text, const char *prefix) {
    while (*prefix && *text == *prefix)
        text++, prefix++;
    return !*prefix;
}

static void find_in_bios_area(const char *signature, int length) {
    for (uint32_t at = 0xF0000; at < 0x100000; at += 16) {
        if (*AT(char, at) != *signature || !starts_with(AT(char, at), signature))
            continue;
        uint8_t sum = 0;
        for (int i = 0; i < length; i++)
            sum += AT(uint8_t, at)[i];
        if (!sum) {
            print("found ");
            print(signature);
            put('\n');
            return;
        }
    }
}

static void survey(void) {
    find_in_bios_area("_MP_", 16);
    find_in_bios_area("RSD PTR", 20);
    show("unclaimed port", in32(0x5678));
    show("\ncmos memory", cmos(0x35) << 8 | cmos(0x34));
    show("\ncmos disks", cmos(0x12));
    show("\nrtc century", cmos(0x32));
    out8(0x64, 0xAA);
    show("\n8042 self-test", in8(0x60));
    out16(0x3D4, 0x340F);
    show("\ncursor", in8(0x3D5));
    put('\n');
}

/* Sets the UART up as most drivers do, which discards what it holds, then echoes one line. */
static void echo(void) {
    out8(COM1 + 1, 0);
    out8(COM1 + 3, 0x03);
    out8(COM1 + 2, 0xC7);
    in8(COM1);
    for (char c = 0; c != '\n';) {
        while (!(in8(COM1 + 5) & 1)) {}
        c = in8(COM1);
        put(c >= 'a' && c <= 'z' ? c - 32 : c);
    }
}

static void write_screen(const char *text) {
    for (int i = 0; text[i]; i++)
        AT(volatile uint16_t, 0xB8000)[80 + i] = 0x0700 | (uint8_t)text[i];
}

static void triple_fault(void) {
    static const uint16_t no_idt[5];
    __asm__ volatile("lidt %0; ud2" ::"m"(no_idt), "b"(0xC0FFEE));
}

/* With interrupts on it could wake, though every line is masked. */
static void idle(void) {
    out8(0x21, 0xFF);
    out8(0xA1, 0xFF);
    __asm__ volatile("sti; hlt");
}

void obey(const char *command_line) {
    print("command line [");
    print(command_line);
    print("]\n");
    for (const char *word = command_line; *word; word++) {
        if (word != command_line && word[-1] != ' ')
            continue;
        if (starts_with(word, "survey")) survey();
        if (starts_with(word, "echo")) echo();
        if (starts_with(word, "screen")) write_screen("On the screen \xC9\xCD\xBB");
        if (starts_with(word, "debugcon")) out8(0xE9, '~');
        if (starts_with(word, "fail")) out32(0xF4, 0x1234);
        if (starts_with(word, "poweroff")) out16(0x604, 0x2000);
        if (starts_with(word, "reboot")) out8(0x64, 0xFE);
        if (starts_with(word, "spin")) __asm__ volatile("1: jmp 1b");
        if (starts_with(word, "halt")) __asm__ volatile("cli; hlt");
        if (starts_with(word, "idle")) idle();
        if (starts_with(word, "triple")) triple_fault();
        if (starts_with(word, "wild")) ((void (*)(void))0xD0000000)();
#ifdef __i386__
        if (starts_with(word, "interrupts")) count_interrupts();
#endif
    }
    out8(0xF4, 0);
}
