/* Starts CPU 2, which does what the command line says. Meanwhile the first CPU does no wrong. */
#include "probe.h"

enum { COMMAND = 0x300, DESTINATION = 0x310, INIT = 0x4500, STARTUP = 0x4600 };
enum { PAGE = 0x8000, DONE = 0x9000, IDE_STATUS = 0x1F7 };

/* Each runs in real mode, and is shorter than 64 bytes. */
extern const uint8_t blunder[], crash[], spin[];
__asm__(".code16\n"
        "blunder: mov $0x1F0, %dx; in %dx, %ax; movb $1, 0x9000; 1: hlt; jmp 1b\n"
        "crash: lidt 0x9008; mov $1, %eax; mov %eax, %cr0; ljmp $0xFF8, $0\n"
        "spin: jmp spin\n"
        ".code32");

void put(char c) { out8(COM1, c); }

void from_multiboot(uint32_t magic, const uint32_t *info) {
    (void)magic;
    const char *words = AT(const char, info[4]);
    const uint8_t *code = word_after(words, "crash") ? crash : word_after(words, "spin") ? spin : blunder;
    for (int index = 0; index < 64; index++) {
        *AT(volatile uint8_t, PAGE + index) = code[index];
        *AT(volatile uint8_t, DONE + index) = 0;
    }
    APIC(DESTINATION) = 2 << 24;
    APIC(COMMAND) = INIT;
    APIC(COMMAND) = STARTUP | PAGE >> 12;
    while (code == spin)
        __asm__ volatile("hlt");
    while (!*AT(volatile uint8_t, DONE))
        in8(IDE_STATUS);
    out8(0xF4, 0);
}
