/* The clock, the PCI bus and the power switch. */
#include "kernel.h"

uint32_t polls;

/* The ACPI timer has 24 bits, so its steps are added up. */
uint32_t ticks(void) {
    static uint32_t last, total;
    uint32_t now = in32(0x608);
    total += (now - last) & 0xFFFFFF;
    last = now;
    return total;
}

void wait_ticks(uint32_t count) {
    for (uint32_t end = ticks() + count; ticks() <= end;)
        ;
}

uint32_t pci_config(uint32_t function, int offset) {
    out32(0xCF8, 1u << 31 | function << 8 | offset);
    return in32(0xCFC);
}

void pci_set_command(uint32_t function, uint16_t bits) {
    out32(0xCF8, 1u << 31 | function << 8 | 4);
    out16(0xCFC, bits);
}

bool pci_find(uint32_t bus, uint32_t class, bool (*attach)(uint32_t function)) {
    for (uint32_t function = bus << 8; function < (bus + 1) << 8; function++) {
        uint32_t found = pci_config(function, 8) >> 16;
        if (found == 0xFFFF && !(function & 7))
            function += 7;
        else if (found == class && has(KNOWS_INTEL) && (uint16_t)pci_config(function, 0) != 0x8086)
            continue;
        else if (found == class && has(FIRST_CONTROLLER))
            return attach(function);
        else if (found == class && attach(function))
            return true;
        else if (found == 0x0604 && pci_find(pci_config(function, 0x18) >> 8 & 0xFF, class, attach))
            return true;
    }
    return false;
}

void halt(void) {
    for (;;)
        __asm__ volatile("cli; hlt");
}

void power_off(void) {
    out16(0x604, 0x2000);
    halt();
}

void reboot(void) {
    out8(0x64, 0xFE);
    halt();
}
